"""The uncoded link: symbol and bit errors, all detectors on the same channels and noise."""

import math
import time
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.channels.link import Batch, draw_symbols, transmit
from unfold.channels.source import ChannelSet, Indices, Source
from unfold.constellation import Constellation
from unfold.detectors.base import Detector
from unfold.detectors.baselines.kbest import KBest
from unfold.detectors.baselines.sionna_kbest import SionnaKBest
from unfold.errors import UnfoldWarning
from unfold.evaluation.counts import Counts
from unfold.evaluation.point import Link
from unfold.evaluation.results import Row
from unfold.evaluation.settings import MonteCarlo

CHUNK_VECTORS = 1000
CHUNK_ENTRIES = 2**22


def errors_by_layer(
    constellation: Constellation, estimates: Iterable[Tensor], s: Tensor
) -> list[int]:
    """Return the number of wrong symbols in each estimate."""
    return [int(constellation.wrong(x, s).sum()) for x in estimates]


def backend_of(detector: Detector, device: str) -> str:
    """Return "native" for a compiled detector, "torch" for our others, and otherwise "own"."""
    return detector.backend_in_use() if device == "cpu" else "torch"


def timed(function: Any, batch: Batch) -> tuple[Tensor, float]:
    """Return a detector's output, on the CPU, and the seconds that it took."""
    start = time.perf_counter()
    out = function(batch.y, batch.h, batch.noise_var).cpu()
    return out, time.perf_counter() - start


def lost_information(llr: Tensor, bits: Tensor, used: Tensor | None = None) -> float:
    """Return the sum of log₂(1 + e^(∓LLR)) over the `used` bits. NaN counts as an LLR of zero."""
    against = torch.where(bits, -llr, llr).nan_to_num(0).double()
    against = against if used is None else against[..., used.to(against.device)]
    return float(torch.nn.functional.softplus(against).sum()) / math.log(2)


def count_errors(detector: Detector, drops: Indices, batch: Batch) -> Counts:
    """Count errors. A vector with a non-finite output has every symbol and bit wrong."""
    constellation, s, counts = detector.constellation, batch.s.cpu(), Counts()
    start = time.perf_counter()
    x, taken = detector.counted(*batch[:3])
    x, seconds = x.cpu(), time.perf_counter() - start
    used, diverged = constellation.used_bits(s.shape[-1]), ~x.isfinite().all(-1, keepdim=True)
    wrong = ((constellation.to_bits(x) != constellation.to_bits(s)) | diverged[..., None]) & used
    counts.count("ser", s.shape[-1], drops, wrong.any(-1).sum(-1).numpy())
    counts.count("ber", int(used.sum()), drops, wrong.sum((-2, -1)).numpy())
    counts.sums = {name: int(each.sum()) for name, each in taken.items()}
    counts.sums |= {"diverged": int(diverged.sum()), "seconds": seconds}
    counts.layers = Counter(taken["layers"].flatten().tolist() if "layers" in taken else ())
    return counts


def count_details(detector: Detector, batch: Batch) -> Counts:
    """Measure the mutual information, and the errors after each layer."""
    constellation, (y, h, noise_var, s) = detector.constellation, batch
    counts, used = Counts(sums={"detail_symbols": s.numel()}), constellation.used_bits(s.shape[-1])
    if detector.has_llrs(s.shape[-1]):
        lost = lost_information(detector.llr(y, h, noise_var), constellation.to_bits(s), used)
        counts.sums |= {"lost": lost, "detail_bits": s.shape[:2].numel() * int(used.sum())}
    with warnings.catch_warnings(action="ignore", category=UnfoldWarning):  # the estimate has told
        counts.by_layer = errors_by_layer(constellation, detector.trace(y, h, noise_var), s)
    return counts


class UncodedLink(Link):
    """A unit is one matrix. All detectors run until all have their errors, or until the limit."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.vectors, entries = self.settings.vectors, self.channels.antennas * self.channels.users
        self.total = math.ceil(self.settings.max_vectors / self.vectors)
        self.size = max(1, min(CHUNK_VECTORS // self.vectors, CHUNK_ENTRIES // entries))

    def send(self, units: range, snr_db: float, rng: np.random.Generator) -> tuple[Indices, Batch]:
        drops, matrices = self.channels.in_order(units.start, units.stop)
        s = draw_symbols(self.constellation, (len(drops), self.vectors, self.channels.users), rng)
        sent = transmit(self.source, matrices, s, snr_db, rng)
        return drops, Batch(*(x.to(self.settings.device) for x in sent))

    def warm_up(self, detector: Detector, sent: Batch) -> None:
        detector.counted(sent.y[:2, :2], sent.h[:2], sent.noise_var[:2])

    def count(self, detector: Detector, units: range, drops: Indices, sent: Batch) -> Counts:
        counts = count_errors(detector, drops, sent)
        if units.start * self.vectors < self.settings.detail_vectors:
            counts.absorb(count_details(detector, sent))
        if not counts.layers and isinstance(layers := getattr(detector, "layers", None), int):
            counts.facts["layers"] = layers
        if isinstance(detector, KBest | SionnaKBest):
            counts.facts["paths"] = detector.k
        counts.facts["backend"] = backend_of(detector, self.settings.device)
        return counts

    def has_enough(self, counts: Sequence[Counts], units: int) -> bool:
        return units * self.vectors >= self.settings.min_vectors and all(
            each.tallies["ser"].errors >= self.settings.target_errors for each in counts
        )


def measure(
    detectors: Mapping[str, Detector],
    source: Source,
    channels: ChannelSet,
    settings: MonteCarlo,
    snr_db: float,
) -> list[Row]:
    """Return a row for each detector."""
    return UncodedLink(detectors, source, channels, settings).measured(snr_db)
