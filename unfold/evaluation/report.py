"""Run all points of an evaluation, and write its files."""

import io
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

from unfold.atomic import write_atomically
from unfold.evaluation import figures
from unfold.evaluation.results import Results, Row
from unfold.evaluation.styles import Styles, family
from unfold.evaluation.table import html_table, table

CROWDED = 10  # with more detectors, only the plot against time shows all members of a family


@dataclass(repr=False)
class Report:
    """Finished results, as `unfold.evaluate` returns them. Printing it shows the table.

    Args:
        results: the content of results.json.
        folder: where that file and the plots are.
    """

    results: Results
    folder: Path

    @property
    def rows(self) -> list[Row]:
        """The rows of results.json: a dictionary for each detector and SNR."""
        return self.results.rows

    def figures(self) -> dict[str, Figure]:
        """Return new Matplotlib figures, by the names of their files, to restyle and save."""
        return dict(_figures(self.results))

    def __repr__(self) -> str:
        return table(self.results)

    def _repr_html_(self) -> str:
        return html_table(self.results)


def draw(results: Results, folder: Path) -> None:
    """Write each plot as PNG and PDF."""
    for name, figure in _figures(results):
        for kind in ("png", "pdf"):
            save(figure, folder / f"{name}.{kind}")


def save(figure: Figure, path: Path) -> None:
    """Write a plot in the format that its name asks for."""
    out = io.BytesIO()
    with mpl.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        figure.savefig(out, format=path.suffix[1:], dpi=200)
    write_atomically(path, out.getvalue())


def _figures(results: Results) -> Iterator[tuple[str, Figure]]:
    labels = list(dict.fromkeys(row["detector"] for row in results.rows))
    styles, title = Styles([*labels, *results.schedules]), results.title
    shown = [
        x for x in labels if len(labels) <= CROWDED or family(x) == x or family(x) not in labels
    ]
    main = [row for row in results.rows if row["detector"] in shown]
    for rate in (results.rate, "ber"):
        if f"{rate}_high" in main[0]:
            yield f"{rate}_vs_snr", figures.rate_by_snr(main, rate, styles, title, results.axis)
    if figures.sequences_in(results.schedules):
        yield "schedules", figures.schedules(results.schedules, styles)
    if all("bler_by_pass" in row for row in results.rows):
        # It shows one SNR: the highest at which half of the detectors still lose blocks.
        losing = Counter(row["snr_db"] for row in results.rows if row["errors"] >= 5)
        enough = [point for point, count in losing.items() if 2 * count >= len(labels)]
        point = max(enough, default=min(row["snr_db"] for row in results.rows))
        rows = [row for row in results.rows if row["snr_db"] == point]
        yield "bler_vs_time", figures.bler_by_time(rows, styles, title)
    if results.rate == "ser":
        # These show one SNR: the highest at which every detector has errors enough to tell.
        points = sorted({row["snr_db"] for row in results.rows})
        scarce = {row["snr_db"] for row in results.rows if row["errors"] < 100}
        point = max(set(points) - scarce, default=points[0])
        rows = [row for row in results.rows if row["snr_db"] == point]
        if "seconds_per_vector" in rows[0]:
            yield "ser_vs_time", figures.ser_by_time(rows, styles, title)
        rows = [row for row in rows if row["detector"] in shown and "ser_by_layer" in row]
        if any(any(row["ser_by_layer"]) for row in rows):
            yield "ser_vs_layer", figures.ser_by_layer(rows, styles, title)
