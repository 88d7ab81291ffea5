"""Run all points of an evaluation, and write its files."""

import io
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

from unfold.atomic import write_atomically
from unfold.evaluation import figures
from unfold.evaluation.results import Results, Row


def run_points(
    results: Results, snr_db: Sequence[float], measure: Callable[[float], list[Row]], folder: Path
) -> None:
    """Measure the points that `results` lacks. Each is on disk before the next begins."""
    for point in snr_db:
        if all(row["snr_db"] != point for row in results.rows):
            results.rows += measure(point)
            results.write(folder)


def draw(results: Results, folder: Path) -> None:
    """Write each plot as PNG and PDF."""
    for name, figure in _figures(results):
        for kind in ("png", "pdf"):
            out = io.BytesIO()
            with mpl.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
                figure.savefig(out, format=kind, dpi=200)
            write_atomically(folder / f"{name}.{kind}", out.getvalue())


def _figures(results: Results) -> Iterator[tuple[str, Figure]]:
    yield f"{results.rate}_vs_snr", figures.rate_by_snr(results.rows, results.rate)
    if results.schedules:
        yield "schedules", figures.schedules(results.schedules)
    if results.rate == "ser":
        # These show one SNR: the highest at which every detector has errors enough to tell.
        points = sorted({row["snr_db"] for row in results.rows})
        scarce = {row["snr_db"] for row in results.rows if row["errors"] < 100}
        point = max(set(points) - scarce, default=points[0])
        rows = [row for row in results.rows if row["snr_db"] == point]
        if "seconds_per_vector" in rows[0]:
            yield "ser_vs_time", figures.ser_by_time(rows)
        if any(any(row.get("ser_by_layer", ())) for row in rows):
            yield "ser_vs_layer", figures.ser_by_layer(rows)
