"""Block error rates behind Sionna's 5G LDPC decoder.

In each drop, every user sends one interleaved codeword over all of the drop's matrices (its
subcarriers) and `ofdm_symbols` uses of each. The receiver detects and decodes
`outer_iterations` times, and each detection takes what the decoder has learned as its prior.
Users with fewer bits in a symbol have shorter codewords of the same rate.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.channels.link import Batch, transmit
from unfold.channels.source import ChannelSet, Indices, Source
from unfold.constellation import Constellation
from unfold.detectors.base import NO_PRIOR, Detector
from unfold.errors import UnfoldError
from unfold.evaluation.counts import Counts
from unfold.evaluation.ldpc import Code, Decoded
from unfold.evaluation.monte_carlo import backend_of, lost_information, timed
from unfold.evaluation.point import Link
from unfold.evaluation.results import Row
from unfold.evaluation.settings import Coded, MonteCarlo

CHUNK_VECTORS = 2500


def check_coded(detectors: Mapping[str, Detector], users: int, coded: Coded) -> None:
    """Refuse detectors that cannot serve the link, before any work is done."""
    for name, detector in detectors.items():
        if not detector.has_llrs(users):
            raise UnfoldError(f"{name} gives no LLRs for this system; leave it out of link=coded.")
        if coded.outer_iterations > 1 and not detector.takes_prior:
            raise UnfoldError(f"{name} {NO_PRIOR}, or set coded.outer_iterations=1.")


class Group(NamedTuple):
    """The users of one modulation, its bits, and their code."""

    users: list[int]
    bits: int
    code: Code


class Sent(NamedTuple):
    """A chunk's transmissions, the bits of its symbols, and each group's messages."""

    batch: Batch
    bits: Tensor
    messages: list[Tensor]


class CodedLink(Link):
    """A unit is one drop. All detectors see the same codewords, channels and noise."""

    def __init__(self, *arguments: Any, coded: Coded) -> None:
        super().__init__(*arguments)
        self.passes, self.total = coded.outer_iterations, coded.drops
        self.vectors = self.channels.per_drop * coded.ofdm_symbols
        self.size = max(1, CHUNK_VECTORS // self.vectors)
        names, self.groups = self.constellation.names(self.channels.users), []
        for each in map(Constellation, dict.fromkeys(names)):
            users = [k for k, name in enumerate(names) if name == each.name]
            self.groups.append(Group(users, each.bits, Code(coded, each, self.channels.per_drop)))

    @property
    def information_bits(self) -> float:
        return sum(len(group.users) * group.code.k for group in self.groups) / self.vectors

    def send(self, units: range, snr_db: float, rng: np.random.Generator) -> tuple[Indices, Sent]:
        channels = self.channels
        drops, within = np.array(units) % channels.drops, np.arange(channels.per_drop)
        matrices = channels.read(drops.repeat(len(within)), np.tile(within, len(drops)))
        messages = [
            torch.from_numpy(rng.integers(2, size=(len(drops), len(users), code.k))).float()
            for users, _, code in self.groups
        ]
        bits = self._joined([x.code.encode(y) for x, y in zip(self.groups, messages, strict=True)])
        sent = transmit(self.source, matrices, self.constellation.from_bits(bits), snr_db, rng)
        return drops, Sent(Batch(*(x.to(self.settings.device) for x in sent)), bits, messages)

    def warm_up(self, detector: Detector, sent: Sent) -> None:
        detector.llr(sent.batch.y[:1, :1], sent.batch.h[:1], sent.batch.noise_var[:1])

    def count(self, detector: Detector, units: range, drops: Indices, sent: Sent) -> Counts:
        counts, detect = Counts(sums={"vectors": len(drops) * self.vectors}), detector.llr
        earlier: list[Decoded | None] = [None] * len(self.groups)
        for n in range(self.passes):
            llr, counts.sums[f"seconds_{n}"] = timed(detect, sent.batch)
            wrong, priors = np.zeros((len(drops), 1), np.int64), []
            for m, (users, bits, code) in enumerate(self.groups):
                decoded = earlier[m] = code.decoded(llr[:, :, users, :bits], earlier[m])
                wrong += (decoded.message != sent.messages[m]).any(-1).sum(-1, True).numpy()
                priors.append(code.prior(decoded))
            counts.sums[f"errors_{n}"] = int(wrong.sum())
            detect = partial(detector.llr, prior=self._joined(priors).to(self.settings.device))
        used = self.constellation.used_bits(self.channels.users)
        counts.count("bler", self.channels.users, drops, wrong)
        counts.sums["lost"] = lost_information(llr, sent.bits, used)
        counts.sums["detail_bits"] = len(drops) * self.vectors * int(used.sum())
        longest = max((group.code for group in self.groups), key=lambda code: code.n)
        backend = backend_of(detector, self.settings.device)
        counts.facts = {"code_n": longest.n, "code_k": longest.k, "backend": backend}
        return counts

    def _joined(self, parts: list[Tensor]) -> Tensor:
        """Put the groups' bits or LLRs side by side, with zeros for the unused ones."""
        out = parts[0].new_zeros(*parts[0].shape[:2], self.channels.users, self.constellation.bits)
        for (users, bits, _), part in zip(self.groups, parts, strict=True):
            out[:, :, users, :bits] = part
        return out


def measure_coded(
    detectors: Mapping[str, Detector],
    source: Source,
    channels: ChannelSet,
    settings: MonteCarlo,
    coded: Coded,
    snr_db: float,
) -> list[Row]:
    """Return a row for each detector."""
    return CodedLink(detectors, source, channels, settings, coded=coded).measured(snr_db)
