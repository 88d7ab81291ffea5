"""From the survivors of a tree search to calibrated LLRs. native/llr/list_readout.h is its twin.

A bit has several LLRs: the list's, which is overconfident where the search lost good paths; the
LMMSE one, which is less accurate but calibrated; and those of the detector's other Gaussians. A
network of one hidden layer weighs them. Each leaves out the bit's own prior.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from unfold.constellation import Constellation
from unfold.system.linear import Linear
from unfold.system.prior import Prior
from unfold.system.problem import Problem
from unfold.system.tree import Survivors

OF_BIT, OF_ENTRY, OF_VECTOR = 10, 6, 10
FEATURES, HIDDEN, SOURCES = OF_BIT + OF_ENTRY + OF_VECTOR, 24, 5
WEIGHTS = HIDDEN * (FEATURES + 1 + SOURCES) + SOURCES
"""For each hidden unit its weights, its bias and its output weights; then the output biases."""
TEMPERATURES = (1, 3)  # of the paths' votes
NO_GAP = 1e6  # stands for the gap of a step that drops nothing
SCALE = 8  # an LLR L enters as L / (|L| + SCALE)


@dataclass(frozen=True)
class ReadoutInputs:
    """For each bit, `[..., K, bits]`: the LMMSE LLR, the squashed `sources`, and the `features`."""

    plain: Tensor
    sources: Tensor
    features: Tensor

    @classmethod
    def of(
        cls,
        constellation: Constellation,
        found: Survivors,
        k: int,
        gaussians: tuple[Linear, Linear, Linear],
        prior: Prior | None,
    ) -> Self:
        """Gather it from `k` paths and three Gaussians: LMMSE, the look-ahead, and the layers'."""
        lmmse, ahead, _ = gaussians
        problem, levels = lmmse.problem, constellation.levels(lmmse.mean)
        given, known = (0, 0) if prior is None else (prior.llr, prior.logits)

        # Each of the five sources gives its LLR for every bit.
        plain, *others = (
            constellation.llr(_likelihoods(each, levels) + known) - given for each in gaussians
        )
        logits, masses, unaided = _listed(problem, constellation, found, prior)
        own = _squashed(constellation.llr(logits, max_log=True) - given)
        linear, refined, layers = map(_squashed, (plain, *others))
        sharp, flat = (
            ((constellation.llr((mass + 1e-25).log()) - given / t) / 2).tanh()
            for mass, t in zip(masses, TEMPERATURES, strict=True)
        )
        of_bit = [own.abs(), linear.abs(), refined.abs(), flat.abs(), refined * layers]
        of_bit += [own * other for other in (linear, refined, layers, sharp, flat)]

        # What the channel does to each entry.
        unit = constellation.half_distance**2 / problem.noise
        snr, snr_ahead = (_ratio(each.precision * unit, 4) for each in (lmmse, ahead))
        strength = problem.diagonal + problem.noise / 100
        lost = (problem.diagonal - lmmse.precision).relu() / strength
        coarse = torch.ones_like(snr) * 2 / constellation.sizes(snr)
        alone = _ratio((problem.diagonal * unit + 1).sqrt(), 8)
        of_entry = [lost, snr, snr_ahead, ahead.precision / strength, coarse, alone]

        # How well the search went, for the vector as a whole.
        half, used = snr.shape[-1] / 2, constellation.used_bits(own.shape[-2]).sum()
        gaps = found.gaps.nan_to_num(NO_GAP).clamp_max(NO_GAP)
        dropped = [(-gaps / t).exp().sum(-1, keepdim=True) for t in TEMPERATURES]
        pivot = found.weights.log().mean(-1, keepdim=True).exp()
        informed = 0 * own if prior is None else _ratio(prior.llr.abs(), 4)
        of_vector = [
            _ratio(lmmse.excess_residual(found.paths[:, :, 0]).relu(), half),
            *(_ratio(mass, 1) for mass in dropped),
            unaided.square().sum(-1, keepdim=True),
            _ratio(gaps[..., -1:], 8),
            _ratio(1 / (pivot * unit), 0.3),
            snr.mean(-1, keepdim=True),
            informed.sum((-2, -1))[..., None] / used,
            own.new_full((1, 1, 1), 4 / (4 + half)),
            own.new_full((1, 1, 1), 1 / math.sqrt(k)),
        ]

        # Both axes of a user take turns among its bits.
        turns = constellation.bits // constellation.axes
        by_bit = [
            constellation.interleave(x[..., None].expand(-1, -1, -1, turns)) for x in of_entry
        ]
        features = torch.broadcast_tensors(*of_bit, *by_bit, *(x[..., None] for x in of_vector))
        sources = torch.stack([own, linear, refined, layers, flat], -1)
        return cls(
            problem.propagate_nan(plain.flatten(2)).view_as(plain),
            sources,
            torch.stack(features, -1),
        )

    def llr(self, network: Tensor) -> Tensor:
        """Return the weighted sum. A user that meets no interference keeps the exact `plain`."""
        units = network[:-SOURCES].view(HIDDEN, -1)
        hidden = (self.features @ units[:, :FEATURES].T + units[:, FEATURES]).relu()
        weights = hidden @ units[:, FEATURES + 1 :] + network[-SOURCES:]
        trust = (100 * self.features[..., OF_BIT]).clamp_max(1)
        return (1 - trust) * self.plain + trust * SCALE * (weights * self.sources).sum(-1)


def _listed(
    problem: Problem, constellation: Constellation, found: Survivors, prior: Prior | None
) -> tuple[Tensor, list[Tensor], Tensor]:
    """Return each level's max-log logit and its masses; and the paths' weights without the prior.

    For the logits, each path brings its neighbours, which differ from it in one entry.
    """
    s, noise = found.paths, problem.noise[..., None]
    q = (s.flatten(1, 2) @ problem.gram).view_as(s) - problem.b[:, :, None]
    unaided = ((s - s[:, :, :1]) * (q + q[:, :, :1])).sum(-1, keepdim=True) / (-2 * noise)
    unaided = unaided.masked_fill(~found.exist[..., None], -torch.inf)
    index = constellation.index(s).nan_to_num().long()
    known = s.new_zeros(1, 1, 1, constellation.size) if prior is None else prior.logits
    own = 0 if prior is None else known[:, :, None].take_along_dim(index[..., None], -1)[..., 0]
    score = unaided if prior is None else unaided + own.sum(-1, keepdim=True)  # type: ignore[union-attr]
    weights = [(score / t).softmax(2) for t in TEMPERATURES]
    logits, masses = [], []
    for n, level in enumerate(constellation.levels(s)):
        move = level - s
        change = move * (2 * q + move * problem.diagonal[:, :, None]) / (2 * noise)
        logits.append((score - own - change).amax(2) + known[..., n])
        masses.append([(each * (index == n)).sum(2) for each in weights])
    by_temperature = [torch.stack(each, -1) for each in zip(*masses, strict=True)]
    return torch.stack(logits, -1), by_temperature, unaided[..., 0].softmax(2)


def _likelihoods(linear: Linear, levels: Tensor) -> Tensor:
    exponent = levels * (
        linear.likelihood_slope[..., None] - linear.precision[..., None] * levels / 2
    )
    return exponent / linear.problem.noise[..., None]


def _squashed(llr: Tensor) -> Tensor:
    return llr / (llr.abs() + SCALE)


def _ratio(x: Tensor, knee: float) -> Tensor:
    return x / (x + knee)


def starting_network() -> Tensor:
    """Return weights that take the mean of the list's LLR and the look-ahead's."""
    units = torch.zeros(HIDDEN, FEATURES + 1 + SOURCES, dtype=torch.float64)
    units[:, : FEATURES + 1].uniform_(-0.4, 0.4, generator=torch.Generator().manual_seed(0))
    return torch.cat([units.flatten(), units.new_tensor([0.5, 0, 0.5, 0, 0])])
