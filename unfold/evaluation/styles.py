"""How each detector is named and drawn. Colour, marker and dash all differ, to read in grey too.

The colour and the dashes follow from the label alone, so they are the same in every figure.
"""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

Style = Literal["default", "ieee"]

# A detector's place here chooses its dashes, so a new one goes at the end.
KNOWN = {
    "learned": ("Learned", "#D55E00", "o"),
    "search": ("APSM search (factorises)", "#C50F08", "*"),
    "apsm_l1": ("APSM-L1, untrained", "#EAA300", "s"),
    "apsm_l2": ("APSM-L2, untrained", "#6E4706", "<"),
    "apsm": ("APSM, untrained", "#85C900", ">"),
    "lmmse": ("LMMSE", "#777777", "x"),
    "lmmse_biased": ("LMMSE, biased", "#A1ABA5", "+"),
    "zf": ("Zero forcing", "#5E3A5A", "1"),
    "sic": ("MMSE-SIC", "#57B8E0", "p"),
    "ep": ("EP", "#0072B2", "D"),
    "kbest": ("K-best", "#009E73", "^"),
    "ml": ("Maximum likelihood", "#000000", "."),
    "box": ("Box relaxation", "#539416", "h"),
    "lama": ("IO-LAMA", "#0DC0D0", "2"),
    "oamp": ("OAMP", "#42489B", "P"),
    "oamp_df": ("OAMP, divergence-free", "#DF8CBA", "X"),
    "sionna_ep": ("EP, Sionna's", "#004972", "d"),
    "sionna_kbest": ("K-best, Sionna's", "#00562A", "3"),
    "uma-16qam": ("Learned APSM-L1", "#9E3339", "o"),
    "uma-16qam-fast": ("APSM-plus, fast", "#F29A4E", "o"),
    "uma-16qam-best": ("APSM-plus, best", "#5816FB", "h"),
    "uma-16qam-stop": ("APSM-plus, early stop", "#BD4A85", "P"),
    "uma-16qam-oampnet": ("OAMP-Net2", "#399CA1", "X"),
    "uma-16qam-mmnet": ("MMNet-iid", "#79B24D", "d"),
    "iid8x8-16qam-gepnet": ("GEPNet", "#F430AD", "X"),
    "guided": ("Guided search", "#FF553A", "o"),
    "soft": ("Soft APSM", "#5F038A", "o"),
    "soft-fast": ("Soft APSM, fast", "#B752CD", "v"),
    "soft-inverse-free": ("Soft APSM, no inverse", "#BABD30", "s"),
    "apsm_l1_tuned": ("APSM-L1, tuned", "#7B2CBF", "P"),
}
OTHERS = (
    *("#EA124D", "#31BE47", "#416DE2", "#B304A9", "#ED2AF5", "#347556"),
    *("#AC7945", "#7D0002", "#0A0179", "#968300", "#FF6982"),
)
MARKERS = "os^DPX<>*dph+x123"
NEAR = 70  # the red, green and blue of any two colours above lie at least this far apart
PLAIN_DASHES = {"learned": "-", "ep": "--", "apsm_l1": "-.", "lmmse": ":"}
DASHES = tuple(
    (0, (length, gap, *(1, gap) * dots))
    for gap in (1.2, 2.4)
    for length in (9, 2.5, 5, 13, 3.5, 7)
    for dots in (0, 2, 1, 3)
)
SPARE = 11  # dashes for labels that are not known; with a prime, 2, 4, 8, … all get different ones
UNITS = {"ml": "{} nodes"} | dict.fromkeys(("search", "uma-16qam-stop"), "effort {}")
UNITS |= dict.fromkeys(("guided", "kbest", "sionna_kbest"), "{} paths")


def family(label: object) -> str:
    """Return the label without its @n."""
    return str(label).partition("@")[0]


def counted(number: object, thing: str) -> str:
    """Return "1 layer" or "2 layers"."""
    return f"{number} {thing}{'s' * (str(number) != '1')}"


def plain_name(label: object, row: Mapping[str, Any] = {}) -> str:
    """Return a detector's name in words. One of its rows tells its layers, and what @n has set."""
    name, at, given = str(label).partition("@")
    if name not in KNOWN and (at or "layers=" in name):
        return str(label)
    words, number = KNOWN[name][0] if name in KNOWN else name, given or _number(row)
    unit = "{} layers" if str(row.get("layers", number)) == str(number) else "{} paths"
    unit = UNITS.get(name, "effort {}" if "layers_mean" in row else unit)
    unit = unit.removesuffix("s") if str(number) == "1" else unit
    return f"{words}, {unit.format(number)}" if number else words


def display_name(label: object, row: Mapping[str, Any] = {}) -> str:
    """Return that name for a legend, which would read $ as mathematics and hide a leading _."""
    return plain_name(label, row).replace("$", r"\$").lstrip("_")


class Styles:
    """The looks of the detectors in one set of figures. The members of a family share a colour.

    The `rows` tell each detector's layers or paths. With `column`, the figures are for one column
    of a journal.
    """

    def __init__(
        self,
        labels: Iterable[object],
        rows: Iterable[Mapping[str, Any]] = (),
        *,
        column: bool = False,
    ) -> None:
        self.labels, self.column = list(dict.fromkeys(map(str, labels))), column
        self.rows = {str(row["detector"]): row for row in rows}
        self.numbers = {label: _number(row) for label, row in self.rows.items()}
        self._markers: dict[str, str] = {}
        for label in sorted(self.labels, key=lambda x: (x not in KNOWN, family(x) not in KNOWN)):
            own = KNOWN[name][2] if (name := family(label)) in KNOWN else _pick(MARKERS, name)
            self._markers[label] = min([own, *MARKERS], key=list(self._markers.values()).count)

    def __call__(self, label: object) -> dict[str, Any]:
        name, _, number = str(label).partition("@")
        marker = self._markers.get(str(label), MARKERS[0])
        if number:
            dash = DASHES[int(number) % SPARE] if number.isdecimal() else _pick(DASHES, str(label))
        elif name in KNOWN:
            dash = PLAIN_DASHES.get(name, DASHES[SPARE + list(KNOWN).index(name)])
        else:
            dash = _pick(DASHES[:7], name)
        return {
            "color": KNOWN[name][1] if name in KNOWN else _pick(OTHERS, name),
            "marker": marker,
            "linestyle": dash,
            "markersize": (8 if marker in "*." else 5) * (0.75 if self.column else 1),
            "linewidth": 0.9 if self.column else 1.3,
            "label": display_name(label, self.rows.get(str(label), {})),
        }


def _number(row: Mapping[str, Any]) -> object:
    """A row has the layers of a guided search too, but its @n counts paths."""
    return row.get("paths") or (None if family(row.get("detector")) in UNITS else row.get("layers"))


def _pick(choices: Any, label: str) -> Any:
    """Labels that differ in one digit get different choices."""
    return choices[int.from_bytes(label.encode(errors="replace")) % len(choices)]
