"""`guided` on two layers in the C library: its time and its information. Run it when idle."""

from pathlib import Path

import numpy as np
from few_layers import ELEMENTS, Symbol, built_checkouts, nanoseconds
from guided import head, row
from slots import ROOT
from timing import batch

from unfold.channels.correlated import Correlated
from unfold.channels.link import transmit

CASES = [
    ("correlated", "16qam", 15.5),
    ("correlated", "64qam", 22.3),
    ("correlated", "256qam", 28.2),
    ("correlated", "64qam", 15),
    ("correlated", "256qam", 20),
    ("correlated", "16qam", 0),
    ("equal columns", "256qam", 60),
]


def symbol(channel: str, modulation: str, snr_db: float, vectors: int) -> Symbol:
    """Return transmissions on four ports."""
    data = batch(Correlated(), snr_db, ELEMENTS, vectors, modulation=modulation)
    if channel == "equal columns":
        h = data.h[..., :1].repeat(1, 1, 2)
        data = transmit(Correlated(), h.numpy(), data.s, snr_db, np.random.default_rng(1))
    return Symbol(data, modulation)


def table(others: list[Path]) -> None:
    """Print ns for an element and the information, and the time over the yardsticks'."""
    names = ["`lmmse`", "`guided`", *(f"`guided` of {x.name}" for x in others)]
    head("Channel", "Plain LORD", *names, "Over `lmmse`", "Over LORD + `lmmse`")
    for case in CASES:
        one, many = symbol(*case, 1), symbol(*case, 16)
        calls = [("lmmse", ROOT), ("guided", ROOT), *(("guided", x) for x in others)]
        work = {title: one.call(*x) for title, x in zip(names, calls, strict=True)}
        work["plain"] = one.plain("plain_lord", "-ffinite-math-only", "-fno-signed-zeros")
        if case in CASES[:3]:  # in the others, sums differ much from their greatest terms
            one.check_alike(work["plain"], work["`guided`"])
        ns = nanoseconds(work)
        row(
            "{}, {}, {} dB".format(*case),
            f"{ns['plain']:.0f}",
            *(
                f"{ns[x]:,.0f}; {many.information(*y):.3f}"
                for x, y in zip(names, calls, strict=True)
            ),
            f"{ns['`guided`'] / ns['`lmmse`']:.2f}",
            f"{ns['`guided`'] / (ns['plain'] + ns['`lmmse`']):.2f}",
        )


if __name__ == "__main__":
    table(built_checkouts(__doc__))
