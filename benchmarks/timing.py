"""Time rivals in turn, so that a change in the machine's speed hits them all alike."""

import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unfold.channels.link import Batch, draw_symbols, transmit
from unfold.channels.source import Source, Split
from unfold.constellation import Constellation
from unfold.mixed_constellation import constellation_of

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


def batch(
    source: Source,
    snr_db: float,
    channels: int,
    vectors: int = 16,
    split: Split = "test",
    modulation: str = "16qam",
) -> Batch:
    """Return transmissions over the first channels of a split."""
    rng, matrices = np.random.default_rng(0), source.open(split).in_order(0, channels)[1]
    s = draw_symbols(constellation_of(modulation), (channels, vectors, source.size()[1]), rng)
    return transmit(source, matrices, s, snr_db, rng)


def core_peak(flags: Sequence[str] = ("-march=native",)) -> float:
    """Return the float32 multiply-adds that one core does in a second."""
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(__file__).with_name("peak.c"), Path(folder, "peak")
        subprocess.run(
            ["cc", "-O2", *flags, "-ffp-contract=fast", source, "-o", program], check=True
        )
        return float(subprocess.check_output(program))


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
