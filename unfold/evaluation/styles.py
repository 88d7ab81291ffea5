"""How each detector is named and drawn. Colour, marker and dash all differ, to read in grey too."""

from collections.abc import Iterable
from typing import Any

# A known detector has the same look in every figure of every run.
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
    "soft": ("Soft APSM", "#6A1B9A", "o"),
    "soft-inverse-free": ("Soft APSM, no inverse", "#E69F00", "s"),
}
OTHERS = ("#D55E00", "#7B2CBF", "#E0479E", "#1B9AAA", "#8C510A", "#2F4B7C", "#9A9A3C", "#FF7C43")
MARKERS = "oP<X>hd8"
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
UNITS = {"kbest": "{} paths", "sionna_kbest": "{} paths", "ml": "{} nodes", "search": "effort {}"}


def family(label: object) -> str:
    """Return the label without its @n."""
    return str(label).partition("@")[0]


def readable(label: object) -> str:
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

    def __call__(self, label: object) -> dict[str, Any]:
        name, families = family(label), list(dict.fromkeys(map(family, self.labels)))
        if name in KNOWN:
            (_, colour, marker), dash = KNOWN[name], list(KNOWN).index(name)
        else:
            dash = [each for each in families if each not in KNOWN].index(name) + (
                "learned" in families
            )
            colour, marker = OTHERS[dash % len(OTHERS)], MARKERS[dash % len(MARKERS)]
        members = [name, *(each for each in self.labels if family(each) == name != each)]
        member = members.index(str(label))
        return {
            "color": colour,
            "marker": MARKERS[member % len(MARKERS)] if member else marker,
            "linestyle": DASHES[(dash + member - (name == "search")) % len(DASHES)],
            "markersize": 8 if marker in "*." and not member else 5,
            "linewidth": 1.3,
            "label": readable(label),
        }
