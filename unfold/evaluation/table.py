"""Results for the terminal."""

from collections.abc import Callable, Sequence

from unfold.evaluation.results import Results, Row


def table(results: Results) -> str:
    """Return the rows, and below them the SNR that each detector needs."""
    rate = results.rate
    columns: list[tuple[str, str, Callable[[Row], str]]] = [
        ("detector", "detector", lambda row: str(row["detector"])),
        ("snr_db", "SNR dB", lambda row: f"{row['snr_db']:g}"),
        (rate, rate.upper(), lambda row: _rate(row, rate)),
        (
            rate,
            "95% interval",
            lambda row: f"{row[rate + '_low']:.2e} to {row[rate + '_high']:.2e}",
        ),
        ("ber", "BER", lambda row: _rate(row, "ber")),
        ("errors", "errors", lambda row: f"{row['errors']:,}"),
        ("mutual_information", "MI", lambda row: f"{row['mutual_information']:.4f}"),
        ("seconds_per_vector", "µs/vector", lambda row: f"{1e6 * row['seconds_per_vector']:.1f}"),
    ]
    if any(row.get("diverged") for row in results.rows):
        columns.append(("diverged", "diverged", lambda row: f"{row['diverged']:,}"))
    shown = [(title, show) for key, title, show in columns if key in results.rows[0]]
    text = _aligned(
        [[title for title, _ in shown], *([show(row) for _, show in shown] for row in results.rows)]
    )
    required = results.required_snr_db()
    if all(snr is None for targets in required.values() for snr in targets.values()):
        return text
    lines = [
        [
            "SNR dB needed for",
            *(f"{rate.upper()} {target}" for target in next(iter(required.values()))),
        ]
    ]
    for name, targets in required.items():
        lines.append([name, *("-" if snr is None else f"{snr:.2f}" for snr in targets.values())])
    return f"{text}\n\n{_aligned(lines)}\n(-: no two points enclose it)"


def _rate(row: Row, rate: str) -> str:
    return f"{row[rate]:.2e}" if row[rate] else f"<{row.get(rate + '_high', 0):.1e}"


def _aligned(lines: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in lines
    )
