"""The linear MMSE estimate, from which most detectors start."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from unfold.constellation import Constellation
from unfold.system.problem import Problem

STEPS = 6  # of conjugate gradients, where no inverse is allowed


@dataclass(frozen=True)
class Linear:
    """`mean` = (G + diag(load))⁻¹ (b + pull), for a Gaussian prior with the mean pull / load.

    Without its own prior, an entry s has the log-likelihood (evidence · s − precision · s²/2) / n,
    with n the noise variance of a real sample. An absent user has zero for both.
    """

    problem: Problem
    load: Tensor
    pull: Tensor
    mean: Tensor
    precision: Tensor
    inverse: Tensor | None = None

    @classmethod
    def of(cls, problem: Problem, factor: tuple[Tensor, Tensor] | None = None) -> Self:
        """Solve for the given load and pull, or for those of the problem's prior."""
        load, pull = factor or gaussian_prior(problem)
        inverse = problem.loaded_inverse(load)
        precision = (1 / inverse.diagonal(dim1=1, dim2=2)[:, None] - load).relu()
        return cls(problem, load, pull, (problem.b + pull) @ inverse, precision, inverse)

    @classmethod
    def without_inverse(cls, problem: Problem) -> Self:
        """Approximate the mean by conjugate gradients, and the precision to first order."""
        load, pull = gaussian_prior(problem)
        own, loaded, tiny = problem.diagonal, problem.diagonal + load, problem.eps**2
        leak = ((1 / loaded) @ problem.gram.square() - own.square() / loaded).relu()
        precision = own.square() / (own + leak + tiny)
        rest, x, p, before = problem.b + pull, 0 * problem.b, 0 * problem.b, torch.ones_like(load)
        for _ in range(STEPS):
            now = (rest.square() / loaded).sum(-1, keepdim=True)
            p = rest / loaded + now / (before + tiny) * p
            ap = p @ problem.gram + load * p
            length = now / ((p * ap).sum(-1, keepdim=True) + tiny)
            x, rest, before = x + length * p, rest - length * ap, now
        return cls(problem, load, pull, x, precision)

    @property
    def evidence(self) -> Tensor:
        """The unit-gain estimate times its precision."""
        return self.mean * (self.precision + self.load) - self.pull

    @property
    def unbiased(self) -> Tensor:
        """The unit-gain estimate."""
        return self.evidence / self.precision.maximum(self.problem.eps * self.load)

    @property
    def mean_pivot(self) -> Tensor:
        """The D-th root of det(G + diag(load)), `[B, 1, 1]`; with no inverse, a lower estimate."""
        if self.inverse is None:
            return (self.precision + self.load).log().mean(-1, keepdim=True).exp()
        logarithm: Tensor = torch.linalg.slogdet(self.inverse).logabsdet
        return (logarithm / -self.inverse.shape[-1]).exp()[:, None, None]

    def logits(self, constellation: Constellation) -> Tensor:
        """Return the log-probability of each level, its prior included, `[B, V, D, levels]`."""
        levels, prior = constellation.levels(self.mean), self.problem.prior
        exponent = levels * (self.evidence[..., None] - self.precision[..., None] * levels / 2)
        known = constellation.barred(levels) if prior is None else prior.logits
        return exponent / self.problem.noise[..., None] + (0 if known is None else known)

    def excess(self, s: Tensor) -> Tensor:
        """Return (s − mean)ᵀ(G + diag(load))(s − mean) / σ², about Gamma(D/2) if s was sent.

        At high SNR it is (‖y − Hs‖² − min ‖y − Hx‖²) / σ². Unlike that, it also holds for K > N.
        """
        slope = self.problem.residual(s)[1] + self.load * s - self.pull
        return ((s - self.mean) * slope).sum(-1, keepdim=True) / (2 * self.problem.noise)


def gaussian_prior(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return the load and the pull, `[B, 1, D]`, of the problem's prior or of uniform symbols."""
    if problem.prior is None:
        load = problem.uniform_load
        return load, torch.zeros_like(load)
    load = problem.resolvable(problem.noise / problem.prior.variance)
    return load, load * problem.prior.mean
