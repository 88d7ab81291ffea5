"""From the last state of the soft APSM to LLRs, in the units of `preconditioner.py`.

The layers' estimate is sharp, but wrong where they have not settled. The linear one from which they
started is less accurate, but calibrated. A network of one hidden layer says how far to trust the
layers, in each entry. With no trust the result is the LMMSE LLR, which a user that meets no
interference gets.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from unfold.constellation import Constellation
from unfold.detectors.apsm.soft.layer import State, gaussian_logits
from unfold.detectors.apsm.soft.preconditioner import (
    USER_FEATURES,
    Preconditioner,
    Start,
    odd_levels,
)

FEATURES, HIDDEN, OUTPUTS = USER_FEATURES + 9, 16, 3
WEIGHTS = HIDDEN * (FEATURES + 1 + OUTPUTS) + OUTPUTS
"""For each hidden unit its weights, its bias and its output weights; then the output biases."""


@dataclass(frozen=True)
class Belief:
    """A level a has the log-likelihood `slope` · a − `curve` · a²/2.

    That Gaussian has too thin a tail, so each LLR L becomes L / (1 + `softening` · |L|).
    """

    slope: Tensor
    curve: Tensor
    softening: Tensor

    @classmethod
    def of(
        cls,
        start: Start,
        user_features: Tensor,
        preconditioner: Preconditioner,
        last: State,
        average: Tensor,
        network: Tensor,
    ) -> Self:
        """Weigh the `average` of the iterates against the start."""
        assert last.s is not None
        features = _features(start, user_features, preconditioner, last, average)
        units = network[:-OUTPUTS].view(HIDDEN, -1)
        hidden = ((2 * features - 1) @ units[:, :FEATURES].T + units[:, FEATURES]).relu()
        raw = hidden @ units[:, FEATURES + 1 :] + network[-OUTPUTS:]
        odds, sharpness, softening = raw.clamp(-12, 12).exp().unbind(-1)
        trust = odds / (1 + odds) * (100 * user_features[..., 0] - 0.01).clamp(0, 1)
        own, linear = trust * sharpness / (preconditioner.noise + last.s), (1 - trust) / start.v
        return cls(own * average + linear * start.r, own + linear, trust * softening)

    def estimate(self, constellation: Constellation) -> Tensor:
        """Return the centre of the Gaussian, in the usual unit."""
        return constellation.half_distance * self.slope / self.curve

    def llr(
        self, constellation: Constellation, prior: Tensor | None, given: Tensor | float
    ) -> Tensor:
        """Return the extrinsic LLRs, for the `prior` logits of the levels and the LLRs `given`."""
        logits = gaussian_logits(odd_levels(constellation, self.slope), self.slope, self.curve)
        logits = logits if prior is None else logits + prior
        llr = constellation.llr(logits.movedim(0, -1)) - given
        per_axis = constellation.bits // constellation.axes
        softening = constellation.interleave(self.softening[..., None].expand(-1, -1, -1, per_axis))
        return llr / (1 + softening * llr.abs())


def _features(
    start: Start,
    user_features: Tensor,
    preconditioner: Preconditioner,
    last: State,
    average: Tensor,
) -> Tensor:
    """Return the network's inputs, from 0 to 1: two more of the channel, then the vector's."""
    assert last.e is not None
    assert last.s is not None
    assert last.theta is not None
    unsettled = 4 * (last.x - average).square() / preconditioner.noise
    ratios = (
        2 * preconditioner.squares.amax(1, keepdim=True),  # the leak from the most similar entry
        preconditioner.squares.sum(1, keepdim=True),
        last.theta,
        4 * last.e.mean(-1, keepdim=True),
        unsettled.mean(-1, keepdim=True),
        unsettled,
        last.s / preconditioner.noise,
        preconditioner.noise / start.v,
        (average - start.r).square() / start.v,
    )
    squashed = torch.stack(torch.broadcast_tensors(*(x / (1 + x) for x in ratios)), -1)
    return torch.cat([user_features.expand(-1, squashed.shape[1], -1, -1), squashed], -1)


def starting_network() -> Tensor:
    """Return weights with which the layers get 0.9 of the trust, whatever the features say."""
    generator = torch.Generator().manual_seed(0)
    units = torch.zeros(HIDDEN, FEATURES + 1 + OUTPUTS, dtype=torch.float64)
    units[:, : FEATURES + 1].uniform_(-0.3, 0.3, generator=generator)
    return torch.cat([units.flatten(), units.new_tensor([2.2, -0.3, -3])])
