"""The slot call on few layers, with a matrix for each resource element. Run it when idle."""

from decibels import information, named
from few_layers import ELEMENTS, Symbol, nanoseconds
from guided import head, row
from slots import prepare
from timing import batch

from unfold.channels.link import Batch
from unfold.channels.rayleigh import Rayleigh
from unfold.channels.tr38901 import Tr38901

NAMES = ["lmmse", "soft-fast", "soft", "guided", "kbest"]


def cells(data: Batch) -> list[str]:
    """Return the ns for an element, and their ratios to the plain MMSE's."""
    symbol = Symbol(data)
    work = {"plain": symbol.plain("plain_mmse")} | {name: symbol.call(name) for name in NAMES}
    symbol.check_alike(work["plain"], work["lmmse"])
    times = nanoseconds(work)
    return [
        f"{times['plain']:.0f}",
        *(f"{times[x]:,.0f} ({times[x] / times['plain']:.1f}×)" for x in NAMES),
    ]


def times() -> None:
    """Print the times on iid channels."""
    head("Ports × layers", "Plain MMSE", *(f"`{name}`" for name in NAMES))
    for users in range(1, 9):
        antennas = 4 if users <= 4 else 8
        data = batch(Rayleigh(antennas=antennas, users=users), 14, ELEMENTS, 1)
        row(f"{antennas} × {users}", *cells(data))


def soft_fast() -> None:
    """Print what the shorter schedule loses."""
    names = ["lmmse", "ep", "soft-fast", "soft"]
    head("Information", *(f"`{name}`" for name in names))
    small = Rayleigh(antennas=4, users=4)
    for title, data in (
        ("UMa 64 × 16, 10 dB", batch(Tr38901(), 10, 2500, 8, "test")),
        ("iid 4 × 4, 13 dB", batch(small, 13, 10_000, 8, "test")),
    ):
        row(title, *(f"{information(named(name, '16qam'), data):.3f}" for name in names))


if __name__ == "__main__":
    prepare()
    times()
    soft_fast()
