"""results.tex: the error rates as a booktabs table, with a row for each detector."""

import math
import re
import unicodedata

from unfold.evaluation.results import Results, Row, averaged_over, by_detector
from unfold.evaluation.styles import KNOWN, family, plain_name
from unfold.evaluation.table import notes

SPECIAL = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "ℓ": r"$\ell$",
    **{sign: rf"\textsubscript{{{n}}}" for n, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "[": "{[}",  # At the start of a row, LaTeX would read these two as options of the line break.
    "*": "{*}",
}
CELLS = 2  # SNRs side by side, which fit one column of a journal; more go into further blocks


def latex_table(results: Results) -> str:
    """Return a `tabular` for `\\input`. Its comments hold the title and the notes."""
    rate, curves = results.rate, by_detector(results.rows)
    over = averaged_over(results.rows)
    points = sorted({row[results.axis] for row in results.rows})
    width = min(len(points), CELLS)
    lines = [rf"\begin{{tabular}}{{@{{}}l{'r' * width}@{{}}}}"]
    for start in range(0, len(points), width):
        block = points[start : start + width]
        axis = "SNR" if results.axis == "snr_db" else "$E_b/N_0$"
        head = [f"{rate.upper()} at an {axis} of", *(f"${point:.4g}$\\,dB" for point in block)]
        lines += [r"\midrule" if start else r"\toprule", _line(head), r"\midrule"]
        for label, rows in curves.items():
            at = [next((row for row in rows if row[results.axis] == x), {}) for x in block]
            name = plain_name(label, rows[0]) if family(label) in KNOWN else str(label)
            lines.append(_line([escaped(name), *(_cell(row, rate) for row in at)]))
            if any(f"{rate}_std" in row for row in at):
                spread = (_scientific(row.get(f"{rate}_std")) for row in at)
                words = rf"\quad SD over {escaped(str(over))}, $n={rows[0]['runs']}$"
                lines.append(_line([words, *spread]))
    below = r"The offsets reach the ends of the 95\% Monte Carlo interval."
    lines += [r"\bottomrule", rf"\multicolumn{{{width + 1}}}{{@{{}}l}}{{\footnotesize {below}}}"]
    said = [r"It needs \usepackage{booktabs}.", results.title, *notes(results)]
    comments = [f"% {' '.join(text.split())}" for text in said if text]
    return "\n".join([*comments, *lines, r"\end{tabular}", ""])


def escaped(text: str) -> str:
    """Return LaTeX that prints the text as it is."""
    signs = (SPECIAL.get(sign) or _greek(sign) or sign for sign in " ".join(text.split()))
    return re.sub(r"-(?=-)", "-{}", "".join(signs))


def _greek(sign: str) -> str | None:
    """pdfLaTeX has Greek letters only as mathematics, and only those that differ from Latin."""
    name = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(sign, ""))
    if not name or sign not in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ":
        return None
    letter = name[2].lower().replace("lamda", "lambda")
    return f"$\\{letter if name[1] == 'SMALL' else letter.title()}$"


def _cell(row: Row, rate: str) -> str:
    if not row:
        return "--"
    value, low, high = (row[rate + end] for end in ("", "_low", "_high"))
    if not value:
        return f"$<{_scientific(high)[1:]}"
    power = int(f"{value:.2e}".split("e")[1])
    up, down = (math.ceil(x * 10 ** (2 - power) - 1e-9) / 100 for x in (high - value, value - low))
    return rf"${value / 10**power:.2f}^{{+{up:.2f}}}_{{-{down:.2f}}}\cdot 10^{{{power}}}$"


def _scientific(value: float | None) -> str:
    if not value:
        return "--" if value is None else "$0$"
    digits, power = f"{value:.1e}".split("e")
    return rf"${digits}\cdot 10^{{{int(power)}}}$"


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\[2pt]"
