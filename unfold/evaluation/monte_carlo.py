"""Measure detectors at one SNR, all on the same channels, symbols and noise."""

import math
import time
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from unfold.channels.link import Batch, draw_symbols, transmit
from unfold.channels.source import ChannelSet, Indices, Source
from unfold.constellation import Constellation
from unfold.detectors.adapters.function import Function
from unfold.detectors.base import Detector
from unfold.errors import UnfoldWarning
from unfold.evaluation.intervals import Tally
from unfold.evaluation.results import Row
from unfold.evaluation.settings import MonteCarlo

CHUNK_VECTORS = 1000
CHUNK_ENTRIES = 2**22


def point_rng(seed: int, snr_db: float, chunk: int) -> np.random.Generator:
    """Return the random stream of a chunk. It does not depend on the other points or detectors."""
    return np.random.default_rng([seed, round(1000 * (snr_db + 100)), chunk, 0, 2])


def errors_by_layer(
    constellation: Constellation, estimates: Iterable[Tensor], s: Tensor
) -> list[int]:
    """Return the number of wrong symbols in each estimate."""
    return [int(constellation.wrong(x, s).sum()) for x in estimates]


def added_by_layer(total: list[int], more: list[int]) -> list[int]:
    """Add errors by layer. The last count holds on, since a search may stop sooner in one batch."""
    total, length = total or [0], max(len(total), len(more))
    return [total[min(n, len(total) - 1)] + more[min(n, len(more) - 1)] for n in range(length)]


def depth_summary(layers: Counter[int]) -> dict[str, float]:
    """Return the mean and the 99th percentile, given how many vectors had each depth."""
    depths, vectors = np.array(sorted(layers.items())).T
    at = np.searchsorted(vectors.cumsum(), 0.99 * layers.total())
    return {"layers_mean": float(depths @ vectors / layers.total()), "layers_p99": int(depths[at])}


def backend_of(detector: Detector, device: str) -> str:
    """Return "native" for a compiled detector, "torch" for our others, and otherwise "own"."""
    own = not type(detector).__module__.startswith("unfold.") or isinstance(detector, Function)
    return getattr(detector, "backend", "own" if own else "torch") if device == "cpu" else "torch"


def timed(function: Any, batch: Batch) -> tuple[Tensor, float]:
    """Return a detector's output, on the CPU, and the seconds that it took."""
    start = time.perf_counter()
    out = function(batch.y, batch.h, batch.noise_var).cpu()
    return out, time.perf_counter() - start


def lost_information(llr: Tensor, bits: Tensor) -> float:
    """Return the sum of log₂(1 + e^(∓LLR)). An LLR that is NaN counts as zero."""
    against = torch.where(bits, -llr, llr).nan_to_num(0).double()
    return float(torch.nn.functional.softplus(against).sum()) / math.log(2)


class Meter:
    """What is known of one detector at one SNR."""

    def __init__(self, detector: Detector, channels: ChannelSet, drops: int) -> None:
        self.detector = detector
        self.symbols = Tally(drops, channels.users)
        self.bits = Tally(drops, channels.users * detector.constellation.bits)
        self.diverged = 0
        self.seconds = 0.0
        self.detail_symbols = 0
        self.lost = 0.0
        self.by_layer: list[int] = []
        self.has_llrs = detector.has_llrs(channels.users)
        self.layers: Counter[int] = Counter()
        self.totals: Counter[str] = Counter()

    def add(self, drops: Indices, batch: Batch) -> None:
        """Count errors. A vector with a non-finite output has every symbol and bit wrong."""
        constellation, s = self.detector.constellation, batch.s.cpu()
        if not self.seconds:  # the first call pays for imports
            self.detector.counted(batch.y[:2, :2], batch.h[:2], batch.noise_var[:2])
        start = time.perf_counter()
        x, counts = self.detector.counted(*batch[:3])
        x, seconds = x.cpu(), time.perf_counter() - start
        self.totals.update({name: int(each.sum()) for name, each in counts.items()})
        self.layers.update(counts["layers"].flatten().tolist() if "layers" in counts else ())
        diverged = ~x.isfinite().all(-1, keepdim=True)
        wrong_bits = (constellation.to_bits(x) != constellation.to_bits(s)) | diverged[..., None]
        self.symbols.add(drops, wrong_bits.any(-1).sum(-1).numpy())
        self.bits.add(drops, wrong_bits.sum((-2, -1)).numpy())
        self.diverged += int(diverged.sum())
        self.seconds += seconds

    def add_details(self, batch: Batch) -> None:
        """Measure the mutual information, and the errors after each layer."""
        constellation, (y, h, noise_var, s) = self.detector.constellation, batch
        if self.has_llrs:
            llr = self.detector.llr(y, h, noise_var)
            self.lost += lost_information(llr, constellation.to_bits(s))
        with warnings.catch_warnings(action="ignore", category=UnfoldWarning):  # `add` has told
            errors = errors_by_layer(constellation, self.detector.trace(y, h, noise_var), s)
        self.by_layer = added_by_layer(self.by_layer, errors)
        self.detail_symbols += s.numel()

    def row(self) -> Row:
        """Return the results."""
        vectors = self.symbols.chances // self.symbols.size
        row: Row = self.symbols.summary("ser") | self.bits.summary("ber")
        row |= {"symbols": self.symbols.chances, "errors": self.symbols.errors}
        row |= {"bits": self.bits.chances, "bit_errors": self.bits.errors}
        row |= {"vectors": vectors, "drops": self.symbols.drops, "diverged": self.diverged}
        row["seconds_per_vector"] = self.seconds / vectors
        if self.layers:
            row |= depth_summary(self.layers) | {"restarts_mean": self.totals["restarts"] / vectors}
        if "over_budget" in self.totals:
            row["over_budget"] = self.totals["over_budget"] / vectors
        if self.detail_symbols and self.has_llrs:
            row["mutual_information"] = (
                1 - self.lost / self.detail_symbols / self.detector.constellation.bits
            )
        if self.detail_symbols:
            row["ser_by_layer"] = [errors / self.detail_symbols for errors in self.by_layer]
        return row


@torch.no_grad()
def measure(
    detectors: Mapping[str, Detector],
    source: Source,
    channels: ChannelSet,
    settings: MonteCarlo,
    snr_db: float,
) -> list[Row]:
    """Return a row for each detector. All run until all have their errors, or until the cap."""
    constellation = next(iter(detectors.values())).constellation
    total = math.ceil(settings.max_vectors / settings.vectors)
    size = max(
        1,
        min(
            CHUNK_VECTORS // settings.vectors, CHUNK_ENTRIES // (channels.antennas * channels.users)
        ),
    )
    meters = {
        name: Meter(each, channels, min(channels.drops, total)) for name, each in detectors.items()
    }
    with tqdm(
        total=total * settings.vectors,
        desc=f"{snr_db:g} dB",
        unit="vector",
        unit_scale=True,
        leave=False,
    ) as bar:
        for chunk, start in enumerate(range(0, total, size)):
            stop, rng = min(start + size, total), point_rng(settings.seed, snr_db, chunk)
            drops, matrices = channels.in_order(start, stop)
            s = draw_symbols(constellation, (len(drops), settings.vectors, channels.users), rng)
            batch = Batch(
                *(x.to(settings.device) for x in transmit(source, matrices, s, snr_db, rng))
            )
            for meter in meters.values():
                meter.add(drops, batch)
                if start * settings.vectors < settings.detail_vectors:
                    meter.add_details(batch)
            bar.update(len(drops) * settings.vectors)
            errors = min(meter.symbols.errors for meter in meters.values())
            if errors >= settings.target_errors and stop * settings.vectors >= settings.min_vectors:
                break
    return [
        {"detector": name, "snr_db": snr_db, **meter.row()}
        | {"backend": backend_of(meter.detector, settings.device)}
        for name, meter in meters.items()
    ]
