"""The tables and the plots of stored results, and the files that hold them."""

import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

from unfold.atomic import write_atomically
from unfold.evaluation import figures
from unfold.evaluation.gain import answer
from unfold.evaluation.latex import latex_table
from unfold.evaluation.layout import COLUMN_INCHES
from unfold.evaluation.results import Results, Row, write_csv
from unfold.evaluation.styles import Styles
from unfold.evaluation.summary import summary
from unfold.evaluation.swept import along, averaged, with_keys
from unfold.evaluation.table import html_table, table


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
        return "\n\n".join(filter(None, [table(averaged(self.results)), answer(self.results)]))

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{escape(line)}</p>" for line in answer(self.results).splitlines())
        return html_table(averaged(self.results)) + lines


def draw(results: Results, folder: Path) -> None:
    """Write each plot as PNG and PDF, and the tables that follow from the results."""
    write_tables(results, folder)
    for name, figure in _figures(results):
        _save_both(figure, folder, name)


def draw_summary(results: Results, folder: Path) -> None:
    """Write those tables and the one plot with which a training ends."""
    write_tables(results, folder)
    _save_both(summary(results, _styles(results, results.curve)), folder, "summary")


def write_tables(results: Results, folder: Path) -> None:
    """Write results.tex, and as CSV the rows that results.csv does not hold."""
    shown = averaged(results)
    write_atomically(folder / "results.tex", latex_table(shown))
    swept = shown.provenance.get("swept", {})
    means = with_keys(shown.rows, swept, "detector") if results.chosen("over") else []
    others = {"means": means, "curve": results.curve, "learning_curve": results.history}
    for name, rows in others.items():
        if rows:
            write_csv(rows, folder / f"{name}.csv")


def save(figure: Figure, path: Path) -> None:
    """Write a plot in the format that its name asks for."""
    out = io.BytesIO()
    with mpl.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        figure.savefig(
            out, format=path.suffix[1:], dpi=200 if figure.get_figwidth() > COLUMN_INCHES else 600
        )
    write_atomically(path, out.getvalue())


def _save_both(figure: Figure, folder: Path, name: str) -> None:
    save(figure, folder / f"{name}.png")
    figure.set_layout_engine("none")  # The second file needs no new layout.
    save(figure, folder / f"{name}.pdf")


def _styles(results: Results, rows: Sequence[Row]) -> Styles:
    return Styles((row["detector"] for row in rows), rows, column=results.chosen("style") == "ieee")


def _figures(results: Results) -> Iterator[tuple[str, Figure]]:
    results, title = averaged(results), results.title
    rows = results.curve or results.rows
    styles = _styles(results, rows)
    if results.curve:
        yield "summary", summary(results, styles)
    for rate in (results.rate, "ber"):
        if f"{rate}_high" in rows[0]:
            yield f"{rate}_vs_snr", figures.rate_by_snr(rows, rate, styles, title, results.axis)
    if key := results.chosen("x"):
        yield from _along(results, key)
    if figures.sequences_in(results.schedules):
        own = Styles([*styles.labels, *results.schedules], rows, column=styles.column)
        yield "schedules", figures.schedules(results.schedules, own)
    if all("bler_by_pass" in row for row in rows):
        # It shows one SNR: the highest at which half of the detectors still lose blocks.
        losing = Counter(row["snr_db"] for row in rows if row["errors"] >= 5)
        enough = [point for point, count in losing.items() if 2 * count >= len(styles.labels)]
        yield "bler_vs_time", figures.bler_by_time(_at_one_snr(rows, enough), styles, title)
    if results.rate == "ser":
        # These show one SNR: the highest at which every detector has errors enough to tell.
        scarce = {row["snr_db"] for row in rows if row["errors"] < 100}
        enough = [row["snr_db"] for row in rows if row["snr_db"] not in scarce]
        if timed := [row for row in rows if "seconds_per_vector" in row]:
            yield "ser_vs_time", figures.ser_by_time(_at_one_snr(timed, enough), styles, title)
        traced = _at_one_snr([row for row in rows if "ser_by_layer" in row], enough)
        if any(any(row["ser_by_layer"]) for row in traced):
            yield "ser_vs_layer", figures.ser_by_layer(traced, styles, title)


def _along(results: Results, key: str) -> Iterator[tuple[str, Figure]]:
    """Yield a plot against a swept key for each SNR. A curve's legend names no single depth."""
    rows, rate = along(results, key), results.rate
    plain = [{"detector": row["detector"]} if "x" in row else row for row in rows]
    styles = _styles(results, plain)
    for point in sorted({row["snr_db"] for row in rows if "x" in row}):
        at = [row for row in rows if row["snr_db"] == point]
        name = re.sub(r"[^\w.+-]", "_", f"{rate}_vs_{key}_{point:g}dB")
        yield name, figures.rate_by_key(at, rate, key, styles, results.title)


def _at_one_snr(rows: Sequence[Row], good: Sequence[float]) -> list[Row]:
    """Of the SNRs with the most detectors, take the highest `good` one, or else the lowest."""
    counts = Counter(row["snr_db"] for row in rows)
    point = max(counts, key=lambda x: (counts[x], x in good, x if x in good else -x), default=None)
    return [row for row in rows if row["snr_db"] == point]
