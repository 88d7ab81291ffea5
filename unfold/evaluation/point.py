"""Measure one SNR chunk by chunk.

A chunk's samples follow from the seed, the SNR and its number, and the chunks are added in order.
So the counts do not depend on how many processes share them, or on how often the run was stopped.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from unfold.channels.source import ChannelSet, Indices, Source
from unfold.detectors.base import Detector
from unfold.detectors.modes import evaluating, reseed
from unfold.evaluation.count_files import DetectorCounts, rows_of
from unfold.evaluation.counts import Counts
from unfold.evaluation.results import Row
from unfold.evaluation.settings import MonteCarlo
from unfold.process_group import ProcessGroup

SAVE_SECONDS = 10
ROUND_SECONDS = 2  # of work between two meetings of the processes


def point_rng(seed: int, snr_db: float, chunk: int) -> np.random.Generator:
    """Return the random stream of a chunk. It does not depend on the other points or detectors."""
    return np.random.default_rng([seed, round(1000 * (snr_db + 100)), chunk, 0, 2])


class Link(ABC):
    """Sends `total` units, such as channels or drops, in chunks of `size`."""

    total: int
    size: int
    vectors: int  # in a unit

    def __init__(
        self,
        detectors: Mapping[str, Detector],
        source: Source,
        channels: ChannelSet,
        settings: MonteCarlo,
    ) -> None:
        self.detectors, self.source = detectors, source
        self.channels, self.settings = channels, settings
        self.constellation = next(iter(detectors.values())).constellation

    @property
    def information_bits(self) -> float:
        """Those that one vector carries."""
        return int(self.constellation.used_bits(self.channels.users).sum())

    @abstractmethod
    def send(self, units: range, snr_db: float, rng: np.random.Generator) -> tuple[Indices, Any]:
        """Return the drops of a chunk, and what was sent over them."""

    @abstractmethod
    def count(self, detector: Detector, units: range, drops: Indices, sent: Any) -> Counts:
        """Return a detector's counts on that chunk."""

    def warm_up(self, detector: Detector, sent: Any) -> None:
        """Call a detector once before it is timed, since its first call pays for imports."""

    def has_enough(self, counts: Sequence[Counts], units: int) -> bool:
        """Tell whether the point may end before `total`."""
        return False

    def measured(self, snr_db: float) -> list[Row]:
        """Return a row for each detector, from one process and with nothing stored."""
        per_detector = [DetectorCounts(name, self.settings.seed) for name in self.detectors]
        Point(self, snr_db, per_detector).complete()
        return rows_of(per_detector, snr_db)


class Point:
    """Brings the counts of a link's detectors to the same chunk, and on until there is enough."""

    def __init__(
        self,
        link: Link,
        snr_db: float,
        per_detector: Sequence[DetectorCounts],
        group: ProcessGroup | None = None,
    ) -> None:
        self.link = link
        self.snr_db = snr_db
        self.per_detector = per_detector
        self.group = group or ProcessGroup()
        self.chunks = math.ceil(link.total / link.size)
        self._warm: set[str] = set()
        for entry in per_detector:
            if entry.tail_size != len(self._units(entry.chunks)):  # the limit has been raised
                entry.tail_size, entry.tail = 0, Counts()

    def complete(self, save: Callable[[], None] = lambda: None) -> None:
        """Count what is missing. `save` is called now and then, and at the end of any work."""
        if self._is_over():
            return
        saved, each = time.monotonic(), 1
        with self._bar() as bar, ExitStack() as stack:
            for detector in self.link.detectors.values():
                stack.enter_context(evaluating(detector, self.link.settings.device))
            while not self._is_over():
                start, began = min(entry.done for entry in self.per_detector), time.monotonic()
                chunks = range(start, min(start + each * self.group.size, self.chunks))
                for chunk, (n, counts) in self.group.in_order(self._own_share(chunks)):
                    self._add(self.per_detector[n], chunk, counts)
                    if self._is_over():
                        break
                    if time.monotonic() > saved + SAVE_SECONDS:
                        save()
                        saved = time.monotonic()
                bar.update(self._vectors_done() - bar.n)
                # Rounds grow, but stay a small part of the point, which may end in any of them.
                seconds = max(self.group.gathered(time.monotonic() - began)) / each
                each = max(
                    1, min(int(ROUND_SECONDS / seconds), chunks.stop // (8 * self.group.size))
                )
        save()

    def _own_share(self, chunks: range) -> Iterator[tuple[int, tuple[int, Counts]]]:
        link = self.link
        for chunk in chunks[self.group.rank :: self.group.size]:
            units, rng = self._units(chunk), point_rng(link.settings.seed, self.snr_db, chunk)
            drops, sent = link.send(units, self.snr_db, rng)
            seed = int(rng.integers(2**63))  # for a detector that draws random numbers
            for n, entry in enumerate(self.per_detector):
                if entry.done <= chunk:
                    detector = link.detectors[entry.detector]
                    if entry.detector not in self._warm:
                        link.warm_up(detector, sent)
                        self._warm.add(entry.detector)
                    reseed(seed)
                    yield chunk, (n, link.count(detector, units, drops, sent))

    def _add(self, entry: DetectorCounts, chunk: int, counts: Counts) -> None:
        if (size := len(self._units(chunk))) < self.link.size:
            entry.tail_size, entry.tail = size, counts
        else:
            entry.whole.absorb(counts)
            entry.chunks += 1

    def _is_over(self) -> bool:
        done = {entry.done for entry in self.per_detector}
        if len(done) > 1 or not min(done):
            return False
        wholes = [entry.whole for entry in self.per_detector]
        return min(done) >= self.chunks or self.link.has_enough(wholes, min(done) * self.link.size)

    def _units(self, chunk: int) -> range:
        return range(chunk * self.link.size, min((chunk + 1) * self.link.size, self.link.total))

    def _vectors_done(self) -> int:
        units = min(entry.done for entry in self.per_detector) * self.link.size
        return min(units, self.link.total) * self.link.vectors

    def _bar(self) -> "tqdm[Any]":
        return tqdm(
            total=self.link.total * self.link.vectors,
            initial=self._vectors_done(),
            desc=f"{self.snr_db:g} dB",
            unit="vector",
            unit_scale=True,
            leave=False,
            disable=bool(self.group.rank),
        )
