"""Results as a table, for the terminal and for Jupyter."""

from collections.abc import Callable, Sequence
from html import escape

from unfold.evaluation.results import Results, Row, by_detector

Cells = Sequence[Sequence[str]]
NOT_ENCLOSED = "(-: no two points enclose it)"


def table(results: Results) -> str:
    """Return the title, the rows, the SNR that each detector needs, and the notes."""
    required = _required(results)
    parts = [
        results.title and f"{results.title}:",
        _aligned(_cells(results)),
        f"{_aligned(required)}\n{NOT_ENCLOSED}" if required else "",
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
    if not any(row["errors"] for row in rows):
        said.append("There were no errors to count; snr_db=auto finds SNRs that have some.")
    elif results.rate == "ser" and all(row["ser"] > 0.1 for row in rows):
        said.append("Every detector fails at these SNRs; snr_db=auto finds ones that tell more.")
    if any(row.get("drops", 10) < 10 for row in rows):
        said.append("With under 10 drops, the intervals say little of other channels.")
    return said


def _cells(results: Results) -> Cells:
    rate = results.rate
    columns: list[tuple[str, str, Callable[[Row], str]]] = [
        ("detector", "detector", lambda row: str(row["detector"])),
        ("snr_db", "SNR dB", lambda row: f"{row['snr_db']:g}"),
        (rate, rate.upper(), lambda row: _rate(row[rate])),
        (
            rate,
            "95% interval",
            lambda row: f"{_rate(row[rate + '_low'])} to {_rate(row[rate + '_high'])}",
        ),
        ("ber", "BER", lambda row: _rate(row["ber"])),
        ("errors", "errors", lambda row: f"{row['errors']:,}"),
        ("passes", "by pass", lambda row: " ".join(f"{x:.3g}" for x in row["bler_by_pass"])),
        ("mutual_information", "MI", lambda row: f"{row['mutual_information']:.4f}"),
        ("seconds_per_vector", "µs/vector", lambda row: f"{1e6 * row['seconds_per_vector']:.1f}"),
        ("layers_mean", "layers", lambda row: f"{row['layers_mean']:.1f}"),
        ("layers_p99", "99%", lambda row: f"{row['layers_p99']:g}"),
    ]
    rare: list[tuple[str, str, Callable[[Row], str]]] = [
        ("diverged", "diverged", lambda row: f"{row['diverged']:,}"),
        ("over_budget", "over budget", lambda row: f"{100 * row['over_budget']:.3g}%"),
    ]
    rows = [x | {"passes": 0} if len(x.get("bler_by_pass", ())) > 1 else x for x in results.rows]
    shown = [each for each in columns if any(each[0] in row for row in rows)]
    shown += [each for each in rare if any(row.get(each[0]) for row in rows)]
    return [
        [title for _, title, _ in shown],
        *([show(row) if key in row else "-" for key, _, show in shown] for row in rows),
    ]


def _required(results: Results) -> Cells:
    required = results.required_snr_db()
    if all(snr is None for targets in required.values() for snr in targets.values()):
        return []
    targets = (f"{results.rate.upper()} {target}" for target in next(iter(required.values())))
    return [
        ["SNR dB needed for", *targets],
        *(
            [str(name), *("-" if snr is None else f"{snr:.2f}" for snr in each.values())]
            for name, each in required.items()
        ),
    ]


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
