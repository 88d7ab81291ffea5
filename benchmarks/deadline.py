"""The slowest slots of the C library, with and without `fixed_time`. Run it when idle."""

from collections.abc import Callable
from pathlib import Path

import torch
from few_layers import ELEMENTS, Symbol, built_checkouts, nanoseconds
from guided import head, row
from timing import batch
from torch import Tensor

from unfold.channels.correlated import Correlated
from unfold.channels.link import Batch
from unfold.channels.rayleigh import Rayleigh
from unfold.channels.source import Source

MODULATION, IID = "256qam", Rayleigh(antennas=4, users=4)
NAMES = ["lmmse", "soft", "guided", "kbest"]


def symbol(
    source: Source,
    snr_db: float,
    vectors: int = 1,
    change: Callable[[Tensor], Tensor] = torch.clone,
) -> Symbol:
    """Return transmissions over a source's channels, after a `change` to them."""
    data = batch(source, snr_db, ELEMENTS, vectors, modulation=MODULATION)
    h = change(data.h)
    noise_var = h.abs().square().sum((1, 2)) / h.shape[1] / 10 ** (snr_db / 10)
    noise = torch.randn(data.y.shape, dtype=h.dtype, generator=torch.Generator().manual_seed(0))
    y = data.s @ h.mT + noise * noise_var[:, None, None].sqrt()
    return Symbol(Batch(y, h, noise_var, data.s), MODULATION)


def second_pass(others: list[Path]) -> None:
    """Print the usual time, and the time on channels that need double precision."""
    head("ns", "iid, 30 dB", "correlated, 48 dB", *(f"the same in {x.name}" for x in others))
    usual, hard = symbol(IID, 30), symbol(Correlated(users=4), 48)
    for name in NAMES:
        calls = [usual.call(name), hard.call(name), *(hard.call(name, x) for x in others)]
        first, *rest = nanoseconds({str(n): x for n, x in enumerate(calls)}, 15).values()
        row(f"`{name}`", f"{first:,.0f}", *(f"{x:,.0f} ({x / first:.1f}×)" for x in rest))


def fixed_times(antennas: int, users: int) -> None:
    """Print the time with `fixed_time` over the usual time without it."""
    iid = Rayleigh(antennas=antennas, users=users)
    correlated = Correlated(antennas=antennas, users=users)
    usual = symbol(iid, 30)
    channels = {
        "iid, −20 dB": symbol(iid, -20),
        "correlated, 48 dB": symbol(correlated, 48),
        "correlated, 120 dB": symbol(correlated, 120),
        "equal columns, 80 dB": symbol(iid, 80, 1, lambda h: h[..., :1].repeat(1, 1, users)),
        "powers 120 dB apart": symbol(iid, 60, 1, lambda h: h * torch.logspace(0, -6, users)),
        "half the layers idle": symbol(iid, 30, 1, lambda h: h * (torch.arange(users) % 2)),
        "a gain of 10⁻¹²": symbol(iid, 48, 1, lambda h: h * 1e-12),
    }
    head(f"{antennas} × {users} with `fixed_time`", *channels)
    for name in NAMES:
        work = {title: x.call(name, fixed_time=1) for title, x in channels.items()}
        ns = nanoseconds(work | {"usual": usual.call(name)}, 15)
        row(f"`{name}`", *(f"{ns[title] / ns['usual']:.2f}" for title in channels))


def losses() -> None:
    """Print the information without `fixed_time`, and with it."""
    snrs_db = (44, 48, 52, 60, 70)
    head("Information on correlated 4 × 4", *(f"{x} dB" for x in snrs_db))
    symbols = [symbol(Correlated(users=4), x, 8) for x in snrs_db]
    for name in NAMES:
        both = ((x.information(name), x.information(name, fixed_time=1)) for x in symbols)
        row(f"`{name}`", *(f"{free:.3f}; {fixed:.3f}" for free, fixed in both))


if __name__ == "__main__":
    second_pass(built_checkouts(__doc__))
    for size in ((4, 4), (2, 2), (16, 8)):
        fixed_times(*size)
    losses()
