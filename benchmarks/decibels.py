"""Compare detectors in dB: the SNR at which the information of their LLRs reaches a level."""

from collections.abc import Callable
from functools import cache
from typing import cast

from timing import batch
from torch import Tensor

from unfold.channels.correlated import Correlated
from unfold.channels.link import Batch
from unfold.channels.rayleigh import Rayleigh
from unfold.channels.source import Source
from unfold.channels.tr38901 import Tr38901
from unfold.detectors.base import Detector
from unfold.detectors.baselines.kbest import KBest
from unfold.evaluation.lineup import lineup
from unfold.evaluation.monte_carlo import lost_information

LEVEL = 0.8  # about what a code of rate 3/4 needs
SYSTEMS: dict[str, tuple[Source, str]] = {
    "UMa 64 × 16": (Tr38901(), "16qam"),
    "the same, 64-QAM": (Tr38901(), "64qam"),
    "8 × 4 array": (Tr38901(rows=8, columns=4), "16qam"),
    "UMa, 32 users": (Tr38901(users=32, test_drops=300), "16qam"),
    "iid 16 × 16": (Rayleigh(antennas=16), "16qam"),
    "iid 4 × 4": (Rayleigh(antennas=4, users=4), "16qam"),
    "iid 4 × 4, 256-QAM": (Rayleigh(antennas=4, users=4), "256qam"),
    "correlated 4 × 2": (Correlated(), "16qam"),
    "correlated 4 × 2, 64-QAM": (Correlated(), "64qam"),
    "correlated 4 × 4, QPSK": (Correlated(users=4), "qpsk"),
    "correlated 4 × 4": (Correlated(users=4), "16qam"),
    "correlated 8 × 4": (Correlated(antennas=8, users=4), "16qam"),
}
Draw = Callable[[float], Batch]


def named(name: str, modulation: str) -> Detector:
    """Return a detector as `detectors=` names it; staged@n is K-best with the general LLR stage."""
    if not name.startswith("staged@"):
        return lineup({}, [name], modulation)[name]
    kbest = KBest(modulation, k=int(name.partition("@")[2]))
    # Other weights, however close, select that stage.
    kbest.llr_stage.network = 1.000001 * cast(Tensor, kbest.llr_stage.network)
    return kbest


def drawing(source: Source, modulation: str, symbols: int = 160_000) -> Draw:
    """Return the test transmissions at an SNR. All SNRs share the channels, symbols and noise."""
    channels = min(symbols // (4 * source.size()[1]), 10_000)
    return cache(lambda snr_db: batch(source, snr_db, channels, 4, "test", modulation))


def information(detector: Detector, data: Batch) -> float:
    """Return the mutual information of a bit and its LLR."""
    bits = detector.constellation.to_bits(data.s)
    return 1 - lost_information(detector.llr(*data[:3]), bits) / bits.numel()


def needed_snr(detector: Detector, draw: Draw, near: float = 15) -> float:
    """Return the SNR in dB at which the information is LEVEL, by interpolation on a 1 dB grid."""
    at = cache(lambda snr_db: information(detector, draw(snr_db)) - LEVEL)
    snr_db = round(near)
    while at(snr_db) > 0 or at(snr_db + 1) <= 0:
        snr_db += -1 if at(snr_db) > 0 else max(1, int(-25 * at(snr_db + 1)))
        if snr_db > 80:
            return float("inf")
    return snr_db + at(snr_db) / (at(snr_db) - at(snr_db + 1))
