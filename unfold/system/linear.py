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
    """`mean` = (G + diag(loading))⁻¹ (b + natural_mean), the estimate under a Gaussian prior.

    The prior's mean is natural_mean / loading.

    Without its own prior, an entry s has the log-likelihood (slope · s − precision · s²/2) / n,
    with n the noise variance of a real sample. An absent user has zero for both.
    """

    problem: Problem
    loading: Tensor
    natural_mean: Tensor
    mean: Tensor
    precision: Tensor
    inverse: Tensor | None = None

    @classmethod
    def of(cls, problem: Problem, factor: tuple[Tensor, Tensor] | None = None) -> Self:
        """Solve for the given loading and natural mean, or for those of the problem's prior."""
        loading, natural_mean = factor or gaussian_prior(problem)
        inverse = problem.loaded_inverse(loading)
        precision = (1 / inverse.diagonal(dim1=1, dim2=2)[:, None] - loading).relu()
        return cls(
            problem, loading, natural_mean, (problem.b + natural_mean) @ inverse, precision, inverse
        )

    @classmethod
    def without_inverse(cls, problem: Problem) -> Self:
        """Approximate the mean by conjugate gradients, and the precision to first order."""
        loading, natural_mean = gaussian_prior(problem)
        own, loaded, tiny = problem.diagonal, problem.diagonal + loading, problem.eps**2
        leak = ((1 / loaded) @ problem.gram.square() - own.square() / loaded).relu()
        precision = own.square() / (own + leak + tiny)
        rest = problem.b + natural_mean
        x = 0 * problem.b
        p = 0 * problem.b
        before = torch.ones_like(loading)
        for _ in range(STEPS):
            now = (rest.square() / loaded).sum(-1, keepdim=True)
            p = rest / loaded + now / (before + tiny) * p
            ap = p @ problem.gram + loading * p
            length = now / ((p * ap).sum(-1, keepdim=True) + tiny)
            x, rest, before = x + length * p, rest - length * ap, now
        return cls(problem, loading, natural_mean, x, precision)

    @property
    def likelihood_slope(self) -> Tensor:
        """The unit-gain estimate times its precision."""
        return self.mean * (self.precision + self.loading) - self.natural_mean

    @property
    def unbiased(self) -> Tensor:
        """The estimate without its prior, which has a gain of one."""
        return self.likelihood_slope / self.precision.maximum(self.problem.eps * self.loading)

    @property
    def mean_pivot(self) -> Tensor:
        """The D-th root of det(G + diag(loading)), `[B, 1, 1]`; with no inverse, too low."""
        if self.inverse is None:
            return (self.precision + self.loading).log().mean(-1, keepdim=True).exp()
        logarithm: Tensor = torch.linalg.slogdet(self.inverse).logabsdet
        return (logarithm / -self.inverse.shape[-1]).exp()[:, None, None]

    def logits(self, constellation: Constellation) -> Tensor:
        """Return the log-probability of each level, its prior included, `[B, V, D, levels]`."""
        levels, prior = constellation.levels(self.mean), self.problem.prior
        exponent = levels * (
            self.likelihood_slope[..., None] - self.precision[..., None] * levels / 2
        )
        known = constellation.invalid_levels(levels) if prior is None else prior.logits
        return exponent / self.problem.noise[..., None] + (0 if known is None else known)

    def excess_residual(self, s: Tensor) -> Tensor:
        """Return (s − mean)ᵀ(G + diag(loading))(s − mean) / σ², about Gamma(D/2) if s was sent.

        At high SNR it is (‖y − Hs‖² − min ‖y − Hx‖²) / σ². Unlike that, it also holds for K > N.
        """
        slope = self.problem.residual(s)[1] + self.loading * s - self.natural_mean
        return ((s - self.mean) * slope).sum(-1, keepdim=True) / (2 * self.problem.noise)


def gaussian_prior(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return the loading and the natural mean, `[B, 1, D]`, of the prior or of uniform symbols."""
    if problem.prior is None:
        loading = problem.uniform_loading
        return loading, torch.zeros_like(loading)
    loading = problem.clamp_to_rounding(problem.noise / problem.prior.variance)
    return loading, loading * problem.prior.mean
