"""What the soft APSM prepares once for each channel: the preconditioners of its layers.

Its unit is half the minimum distance, so the levels are the odd integers, with the mean energy E.
ν is the variance of a real noise sample in that unit.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from unfold.constellation import Constellation
from unfold.system.problem import Problem

USER_FEATURES = 6  # the numbers from which a user's loading is learned
MOST_VARIANCE = 1e12  # that of an absent user


@dataclass(frozen=True)
class Preconditioner:
    """For a positive definite M, and D = diag(MG), a whole step from z ends at

        z + D⁻¹M (b − Gz) = `origin` + B z,    B = I − D⁻¹MG.

    B has a zero diagonal, so each entry there is the level sent, plus noise of the variance
    `noise`, plus what B leaks from the errors of the other entries of z. `z @ leak` is B z, and
    `squares` is that matrix with each entry squared.
    """

    origin: Tensor
    leak: Tensor
    squares: Tensor
    noise: Tensor

    @classmethod
    def loaded(cls, problem: Problem, constellation: Constellation, loading: Tensor) -> Self:
        """Return the preconditioner M = (G + diag(loading))⁻¹."""
        loading = problem.clamp_to_rounding(loading)
        inverse = problem.loaded_inverse(loading)
        own = inverse.diagonal(dim1=1, dim2=2)[:, None]
        gain = (1 - loading * own).clamp_min(problem.eps)
        others = inverse - own[:, 0].diag_embed()
        leak = loading.mT * others / gain  # since MG = I − M diag(loading)
        passed = (own * gain - loading @ others.square()) / gain.square()  # diag(MGM) / D²
        noise = _nu(problem, constellation) * passed
        noise = noise.maximum(least_variance(problem, constellation)).clamp_max(MOST_VARIANCE)
        origin = problem.b @ inverse / (gain * constellation.half_distance)
        return cls(origin, leak, leak.square(), noise)

    @classmethod
    def diagonal(cls, problem: Problem, constellation: Constellation) -> Self:
        """Return the preconditioner M = I, which needs no inverse."""
        gain = problem.diagonal + problem.eps**2
        leak = (problem.diagonal[:, 0].diag_embed() - problem.gram) / gain
        origin = problem.b / (gain * constellation.half_distance)
        return cls(origin, leak, leak.square(), least_variance(problem, constellation))


@dataclass(frozen=True)
class Start:
    """An estimate r with a gain of one, and the variance v of its error."""

    r: Tensor
    v: Tensor

    @classmethod
    def of(
        cls,
        preconditioner: Preconditioner,
        constellation: Constellation,
        prior: Tensor | None = None,
    ) -> Self:
        """Return a whole step from the mean of the `prior` logits, `[levels, B, V, D]`.

        In the preconditioner with the loading ν/E, and with no prior, that is the LMMSE estimate.
        """
        if prior is None:
            noise = preconditioner.noise
            energies = torch.ones_like(noise) * energy(constellation, noise)
            leaked = energies @ preconditioner.squares
            return cls(preconditioner.origin, preconditioner.noise + leaked)
        levels = odd_levels(constellation, prior)
        mean, second = torch.tensordot(torch.stack([levels, levels**2]), prior.softmax(0), 1)
        leaked = (second - mean.square()).relu() @ preconditioner.squares
        return cls(
            torch.baddbmm(preconditioner.origin, mean, preconditioner.leak),
            preconditioner.noise + leaked,
        )

    def user_features(self, problem: Problem, constellation: Constellation) -> Tensor:
        """Of a start with no prior, return how hard each user is, `[B, 1, D, USER_FEATURES]`."""
        unsure = self.v / (self.v + 1)
        user_features = (
            (1 - least_variance(problem, constellation) / self.v).relu(),  # due to interference
            unsure,  # against the spacing of the levels
            self.v / (self.v + energy(constellation, self.v)),  # against their spread
            unsure.mean(-1, keepdim=True),
            unsure.new_ones(()) * 2 / constellation.sizes(unsure),
            unsure.new_full((), 8 / (8 + unsure.shape[-1])),
        )
        return torch.stack(torch.broadcast_tensors(*user_features), -1)


def odd_levels(constellation: Constellation, like: Tensor) -> Tensor:
    """Return the levels in half distances."""
    size = constellation.size
    return torch.arange(1 - size, size, 2, dtype=like.dtype, device=like.device)


def energy(constellation: Constellation, like: Tensor | None = None) -> Tensor | float:
    """Return E, the mean square of the levels; given a `like`, that of each entry's own."""
    return ((constellation.size if like is None else constellation.sizes(like)) ** 2 - 1) / 3


def least_variance(problem: Problem, constellation: Constellation) -> Tensor:
    """Return the error variance of each entry if all others were known."""
    least = _nu(problem, constellation) / (problem.diagonal + problem.eps**2)
    return least.clamp_max(MOST_VARIANCE)


def learned_loading(
    problem: Problem, constellation: Constellation, user_features: Tensor, weights: Tensor
) -> Tensor:
    """Return each user's loading, ν exp(w₀ + w · user features).

    A user that is easy to detect gets a large loading, so the others count on its being cancelled.
    """
    exponent = weights[0] + (2 * user_features - 1) @ weights[1:]
    return _nu(problem, constellation) * exponent.clamp(-10, 10).exp()


def _nu(problem: Problem, constellation: Constellation) -> Tensor:
    return problem.noise / constellation.half_distance**2
