"""Calibrate a detector's LLRs from what each vector shows, whatever its channel.

A bit has two LLRs: the detector's own, which is sharp and overconfident, and the LMMSE one, which
is less accurate, but calibrated. A network of one hidden layer weighs them. A user that meets no
interference keeps the LMMSE LLR, which is then exact.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from unfold.apsm.sequences import Domain
from unfold.constellation import Constellation
from unfold.errors import UnfoldError
from unfold.system.linear import Linear
from unfold.system.problem import Problem

FEATURES, MORE_FEATURES, HIDDEN = 8, 3, 16
WEIGHTS = HIDDEN * (FEATURES + 3) + 2
"""For each hidden unit its weights, its bias and its two output weights; then the output biases."""
ALL_WEIGHTS = WEIGHTS + HIDDEN * MORE_FEATURES
"""After those, each unit's weights for the later features. A version 2 schedule lacks them."""
SHIPPED = Path(__file__).with_name("networks.json")


@dataclass(frozen=True)
class CalibrationInputs:
    """For each bit, `[..., K, bits]`: both extrinsic LLRs, and what the network sees."""

    own: Tensor
    plain: Tensor
    features: Tensor

    @classmethod
    def of(cls, constellation: Constellation, linear: Linear, s: Tensor, logits: Tensor) -> Self:
        """Gather it from a detector's decision `s` and its log-probabilities of the levels."""
        problem, half = linear.problem, s.shape[-1] / 2
        prior = 0 if problem.prior is None else problem.prior.llr
        own = constellation.llr(logits, max_log=True) - prior
        plain = constellation.llr(linear.logits(constellation)) - prior
        a, b = _squashed(own), _squashed(plain)
        strength = linear.precision * constellation.half_distance**2
        excess_residual = linear.excess_residual(s).relu()
        snr = strength / (strength + 4 * problem.noise)
        interference = (problem.diagonal - linear.precision).relu()
        lost = interference / (problem.diagonal + problem.noise / 100)
        used = constellation.used_bits(a.shape[-2]).to(a)
        uncertain = ((1 - a.abs()) ** 8 * used).sum((-2, -1), keepdim=True) / used.sum()
        uncertain = uncertain.clamp_min(1e-30).sqrt()
        of_user = (x[..., : own.shape[-2], None] for x in (snr, lost))
        of_vector = (
            (excess_residual / (excess_residual + half))[..., None],
            uncertain,
            a.new_full((), 4 / (4 + half)),
        )
        # How many candidates fit: the posterior's width and that of a lone user, against the
        # half distance.
        width = problem.noise / (linear.mean_pivot * constellation.half_distance**2)
        alone = (problem.diagonal * constellation.half_distance**2 / problem.noise + 1).sqrt()
        more = (
            (width / (width + 0.3))[..., None],
            (torch.ones_like(alone) * 2 / constellation.sizes(a))[..., : own.shape[-2], None],
            (alone / (alone + 8))[..., : own.shape[-2], None],
        )
        features = torch.broadcast_tensors(a.abs(), b.abs(), a * b, *of_user, *of_vector, *more)
        return cls(own, plain, torch.stack(features, -1))

    def llr(self, network: Tensor) -> Tensor:
        """Return 4 (α own′ + β plain′), with x′ = x / (|x| + 16) and α, β > 0 from the network."""
        network = completed(network)
        units, later = network[: WEIGHTS - 2].view(HIDDEN, -1), network[WEIGHTS:].view(HIDDEN, -1)
        inner = torch.cat([units[:, :FEATURES], later], 1)[:, : self.features.shape[-1]]
        hidden = (self.features @ inner.T + units[:, FEATURES]).relu()
        raw = hidden @ units[:, FEATURES + 1 :] + network[WEIGHTS - 2 : WEIGHTS]
        alpha, beta = (raw + (raw.square() + 1).sqrt()).unbind(-1)
        mixed = 4 * (alpha * _squashed(self.own) + beta * _squashed(self.plain))
        trust = (100 * self.features[..., 4]).clamp_max(1)
        return (1 - trust) * self.plain + trust * mixed


@dataclass
class LlrStage:
    """Turns a detector's logits into LLRs. With no `network` they are the linear estimate's."""

    network: Tensor | None = None
    inverse_free: bool = False
    linear: Callable[[Problem], Linear] | None = None  # in the place of LMMSE

    def calibration_inputs(
        self, constellation: Constellation, problem: Problem, x: Tensor, logits: Tensor
    ) -> CalibrationInputs:
        """Return what the network is given, for the estimate `x`."""
        return CalibrationInputs.of(
            constellation, self.start(problem), constellation.nearest(x), logits
        )

    def start(self, problem: Problem) -> Linear:
        """Return the linear estimate that the network weighs against the detector's own."""
        usual = Linear.without_inverse if self.inverse_free else Linear.of
        return (self.linear or usual)(problem)

    def plain_llrs(self, constellation: Constellation, problem: Problem) -> Tensor:
        """Return the extrinsic LLRs of the linear estimate."""
        llr = constellation.llr(self.start(problem).logits(constellation))
        return llr if problem.prior is None else llr - problem.prior.llr


def _squashed(llr: Tensor) -> Tensor:
    return llr / (llr.abs() + 16)


def completed(network: Tensor) -> Tensor:
    """Return a network with zeros for any later features that it lacks."""
    return torch.nn.functional.pad(network, (0, ALL_WEIGHTS - len(network)))


def checked(weights: Sequence[float]) -> Tensor:
    """Return a schedule's `calibration` as a network, or refuse it."""
    if not isinstance(weights, Sequence) or len(weights) not in (WEIGHTS, ALL_WEIGHTS):
        raise UnfoldError(
            f"calibration must be a list of {WEIGHTS} or {ALL_WEIGHTS} values; "
            "correct it or remove it."
        )
    domain = Domain(-1e4, 1e4)
    values = [domain.check(f"calibration[{n}]", value) for n, value in enumerate(weights)]
    return torch.tensor(values, dtype=torch.float64)


@cache
def _shipped() -> dict[str, list[float]]:
    networks: dict[str, list[float]] = json.loads(SHIPPED.read_text("utf-8"))
    return networks


def shipped(name: str) -> Tensor:
    """Return the network that scripts/calibrate.py fitted for a kind of detector."""
    return torch.tensor(_shipped()[name], dtype=torch.float64)
