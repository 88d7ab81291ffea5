"""Results as a table, for the terminal and for Jupyter."""

from collections.abc import Callable, Sequence
from html import escape

from unfold.evaluation.crossing import enclosing
from unfold.evaluation.results import TARGETS, Results, Row, averaged_over, by_detector

Cells = Sequence[Sequence[str]]
NOT_ENCLOSED = "(-: no two points enclose it)"
NOT_PINNED = "(?: its points are over 2 dB apart, or have too few errors; refine=true adds points)"
AXES = {"snr_db": "SNR", "ebn0_db": "Eb/N0"}

LINEAR = ("zf", "lmmse", "lmmse_biased")


def table(results: Results) -> str:
    """Return the title, the rows, the SNR that each detector needs, and the notes."""
    required = _required(results)
    marks = {cell for line in required for cell in line[1:]}
    legend = [text for mark, text in (("-", NOT_ENCLOSED), ("?", NOT_PINNED)) if mark in marks]
    parts = [
        results.title and f"{results.title}:",
        rows_text(results),
        "\n".join([_aligned(required), *legend]) if required else "",
        "\n".join(f"Note: {note}" for note in notes(results)),
    ]
    return "\n\n".join(filter(None, parts))


def html_table(results: Results) -> str:
    """Return the title, the rows and the notes as HTML."""
    head, *body = _cells(results)
    lines = [_html_row("th", head), *(_html_row("td", line) for line in body)]
    below = "".join(f"<p>Note: {escape(note)}</p>" for note in notes(results))
    return f"<table><caption>{escape(results.title)}</caption>{''.join(lines)}</table>{below}"


def notes(results: Results) -> list[str]:
    """Return what would otherwise mislead a reader."""
    said, rows = list(results.provenance.get("notes", ())), results.rows
    for name, group in by_detector(rows).items():
        if spent := [f"{row['snr_db']:g}" for row in group if row.get("over_budget")]:
            said.append(
                f"{name} is not exact at {', '.join(spent)} dB, where some vectors spent their "
                "budget; ml@NODES raises it."
            )
    linear = [name for name in map(str, by_detector(rows)) if name.rpartition(": ")[2] in LINEAR]
    if linear and ", bpsk, " in results.title:
        said.append(
            f"With BPSK, {' and '.join(linear)} {'are' if linear[1:] else 'is'} widely linear, and "
            "so better than the textbook's; zf with modulation=qpsk has its BER at each Eb/N0, and "
            "docs/reference/baselines.md#bpsk has both."
        )
    if over := averaged_over(rows):
        said.append(
            f"Rows of several runs are means over {over}. The interval is that of the measurement; "
            "SD is the standard deviation between the runs."
        )
    if not any(row["errors"] for row in rows):
        said.append("There were no errors to count; snr_db=auto finds SNRs that have some.")
    elif results.rate == "ser" and all(row["ser"] > 0.1 for row in rows):
        said.append("Every detector fails at these SNRs; snr_db=auto finds ones that tell more.")
    if any(row.get("drops", 10) < 10 for row in rows):
        said.append("With under 10 drops, the intervals say little of other channels.")
    return said


def rows_text(results: Results) -> str:
    """Return the rows alone."""
    return _aligned(_cells(results))


def _cells(results: Results) -> Cells:
    rate = results.rate
    columns: list[tuple[str, str, Callable[[Row], str]]] = [
        ("detector", "detector", lambda row: str(row["detector"])),
        ("by_ebn0", "Eb/N0 dB", lambda row: f"{row['ebn0_db']:g}"),
        ("snr_db", "SNR dB", lambda row: f"{round(row['snr_db'], 3):g}"),
        (rate, rate.upper(), lambda row: _rate(row[rate])),
        (
            rate,
            "95% interval",
            lambda row: f"{_rate(row[rate + '_low'])} to {_rate(row[rate + '_high'])}",
        ),
        (f"{rate}_std", "SD of runs", lambda row: f"{row[rate + '_std']:.1e}"),
        ("runs", "runs", lambda row: str(row["runs"])),
        ("ber", "BER", lambda row: _rate(row["ber"])),
        ("errors", "errors", lambda row: f"{row['errors']:,}"),
        ("passes", "by pass", lambda row: " ".join(f"{x:.3g}" for x in row["bler_by_pass"])),
        ("mutual_information", "MI", lambda row: f"{row['mutual_information']:.4f}"),
        ("seconds_per_vector", "µs/vector", lambda row: f"{1e6 * row['seconds_per_vector']:.1f}"),
        ("layers_mean", "layers", lambda row: f"{round(row['layers_mean'], 1)}"),
        ("layers_p99", "99%", lambda row: f"{row['layers_p99']:g}"),
    ]
    rare: list[tuple[str, str, Callable[[Row], str]]] = [
        ("diverged", "diverged", lambda row: f"{row['diverged']:,}"),
        ("over_budget", "over budget", lambda row: f"{100 * row['over_budget']:.3g}%"),
    ]
    rows = [x | {"passes": 0} if len(x.get("bler_by_pass", ())) > 1 else x for x in results.rows]
    rows = [x | {"layers_mean": x["layers"]} if "layers" in x else x for x in rows]
    rows = [x | {"by_ebn0": 0} for x in rows] if results.axis == "ebn0_db" else rows
    shown = [each for each in columns if any(each[0] in row for row in rows)]
    shown += [each for each in rare if any(row.get(each[0]) for row in rows)]
    return [
        [title for _, title, _ in shown],
        *([show(row) if key in row else "-" for key, _, show in shown] for row in rows),
    ]


def _required(results: Results) -> Cells:
    rate, targets, crossings = results.rate, TARGETS[results.rate], results.crossings()
    shift = (results.ebn0_shift or 0) if results.axis == "ebn0_db" else 0
    lines = [[f"{AXES[results.axis]} dB needed for", *(f"{rate.upper()} {x:g}" for x in targets)]]
    for name, rows in by_detector(results.rows).items():
        marks = ("?" if enclosing(rows, rate, target) else "-" for target in targets)
        cells = zip(crossings[name].values(), marks, strict=True)
        lines.append([str(name), *(x.text(shift) if x else mark for x, mark in cells)])
    # A training run cannot be refined, so it shows this only if it has a number.
    empty = {"-", "?"} if "training" in results.provenance.get("config", {}) else {"-"}
    return [] if all(cell in empty for line in lines[1:] for cell in line[1:]) else lines


def _rate(rate: float) -> str:
    return f"{rate:.2e}" if rate else "0"


def _html_row(tag: str, line: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in line) + "</tr>"


def _aligned(lines: Cells) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in lines
    )
