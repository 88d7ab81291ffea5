"""Time rivals in turn, so that a change in the machine's speed hits them all alike."""

import statistics
import time
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from unfold.constellation import Constellation

Work = Callable[[], object]


def seconds(rivals: Mapping[str, Work], rounds: int = 15) -> dict[str, float]:
    """Return the median time of a call. Each round calls a rival for at least 50 ms."""
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for work in rivals.values():
        work()
    for _ in range(rounds):
        for name, work in rivals.items():
            start, calls = time.perf_counter(), 0
            while (elapsed := time.perf_counter() - start) < 0.05:
                work()
                calls += 1
            times[name].append(elapsed / calls)
    return {name: statistics.median(each) for name, each in times.items()}


def transmission(
    channels: int, vectors: int, antennas: int = 64, users: int = 16
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return y, h, the noise variance and the symbols, for 16-QAM at 14 dB."""
    torch.manual_seed(0)
    qam = Constellation("16qam")
    h = torch.randn(channels, antennas, users, dtype=torch.complex64).div_(antennas**0.5)
    s = qam.from_bits(torch.randint(2, (1, vectors, users, 4))).expand(channels, -1, -1)
    noise_var = users / antennas / 10**1.4
    y = torch.randn(channels, vectors, antennas, dtype=h.dtype).baddbmm_(
        s, h.mT, beta=noise_var**0.5
    )
    return y, h, torch.full((channels,), noise_var), s
