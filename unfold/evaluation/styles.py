"""How each detector is named and drawn. Colour, marker and dash all differ, to read in grey too."""

import math
from collections.abc import Iterable
from typing import Any

# A known detector has this look, unless an earlier one in the same evaluation is too like it.
KNOWN = {
    "learned": ("Learned", "#D55E00", "o"),
    "search": ("APSM search (factorises)", "#C1121F", "*"),
    "apsm_l1": ("APSM-L1, untrained", "#E69F00", "s"),
    "apsm_l2": ("APSM-L2, untrained", "#8C510A", "<"),
    "apsm": ("APSM, untrained", "#B8A100", ">"),
    "lmmse": ("LMMSE", "#777777", "x"),
    "lmmse_biased": ("LMMSE, biased", "#AAAAAA", "+"),
    "zf": ("Zero forcing", "#4D5B6B", "1"),
    "sic": ("MMSE-SIC", "#56B4E9", "p"),
    "ep": ("EP", "#0072B2", "D"),
    "kbest": ("K-best", "#009E73", "^"),
    "ml": ("Maximum likelihood", "#000000", "."),
    "box": ("Box relaxation", "#6B8E23", "h"),
    "lama": ("IO-LAMA", "#17BECF", "2"),
    "oamp": ("OAMP", "#5D3A9B", "P"),
    "oamp_df": ("OAMP, divergence-free", "#CC79A7", "X"),
    "sionna_ep": ("EP, Sionna's", "#003F63", "d"),
    "sionna_kbest": ("K-best, Sionna's", "#005A41", "3"),
    "uma-16qam": ("Learned APSM-L1", "#A0522D", "o"),
    "uma-16qam-fast": ("APSM-plus, fast", "#F4845F", "o"),
    "uma-16qam-best": ("APSM-plus, best", "#7B2CBF", "h"),
    "uma-16qam-stop": ("APSM-plus, early stop", "#E0479E", "P"),
    "uma-16qam-oampnet": ("OAMP-Net2", "#1B9AAA", "X"),
    "uma-16qam-mmnet": ("MMNet-iid", "#9A9A3C", "d"),
    "iid8x8-16qam-gepnet": ("GEPNet", "#E0479E", "X"),
    "guided": ("Guided search", "#D55E00", "o"),
    "soft": ("Soft APSM", "#6A1B9A", "o"),
    "soft-fast": ("Soft APSM, 4 layers", "#AB47BC", "v"),
    "soft-inverse-free": ("Soft APSM, no inverse", "#E69F00", "s"),
}
OTHERS = ("#D55E00", "#7B2CBF", "#E0479E", "#1B9AAA", "#8C510A", "#2F4B7C", "#9A9A3C", "#FF7C43")
MARKERS = "os^DPX<>*dph+x123"
NEAR = 70  # colours are too alike if their red, green and blue lie within this distance
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
UNITS = {"ml": "{} nodes", "search": "effort {}"}
UNITS |= dict.fromkeys(("guided", "kbest", "sionna_kbest"), "{} paths")


def family(label: object) -> str:
    """Return the label without its @n."""
    return str(label).partition("@")[0]


def display_name(label: object) -> str:
    """Return the name for a legend."""
    name, at, number = str(label).partition("@")
    if name not in KNOWN:
        return str(label).replace("$", r"\$").lstrip("_")
    unit = UNITS.get(name, "{} layers") if name != "learned" else "@{}"
    return KNOWN[name][0] + (f", {unit.format(number)}" if at else "")


class Styles:
    """The looks of the detectors of one evaluation. The members of a family share a colour."""

    def __init__(self, labels: Iterable[object]) -> None:
        self.labels = list(dict.fromkeys(map(str, labels)))
        self._looks: dict[str, tuple[str, str, int]] = {}
        families = list(dict.fromkeys(map(family, self.labels)))
        for name in sorted(families, key=lambda name: name not in KNOWN):
            self._looks[name] = self._unlike_the_others(name)

    def __call__(self, label: object) -> dict[str, Any]:
        name = family(label)
        colour, marker, dash = self._looks[name]
        members = [name, *(each for each in self.labels if family(each) == name != each)]
        member = members.index(str(label))
        if member:
            taken = {look[1] for look in self._looks.values()}
            spare = [each for each in MARKERS if each not in taken] or list(MARKERS)
            marker = spare[(member - 1) % len(spare)]
        return {
            "color": colour,
            "marker": marker,
            "linestyle": DASHES[(dash + member) % len(DASHES)],
            "markersize": 8 if marker in "*." else 5,
            "linewidth": 1.3,
            "label": display_name(label),
        }

    def _unlike_the_others(self, name: str) -> tuple[str, str, int]:
        colours, markers, dashes = (
            zip(*self._looks.values(), strict=True) if self._looks else [()] * 3
        )
        _, colour, marker = KNOWN.get(name, (name, OTHERS[0], MARKERS[0]))

        def apart(candidate: str) -> float:
            rgb = [bytes.fromhex(each[1:]) for each in (candidate, *colours)]
            return min((math.dist(rgb[0], other) for other in rgb[1:]), default=math.inf)

        if apart(colour) < NEAR:
            colour = max([*OTHERS, *(look[1] for look in KNOWN.values())], key=apart)
        if marker in markers:
            marker = min(MARKERS, key=markers.count)
        return colour, marker, min(range(len(DASHES)), key=dashes.count)
