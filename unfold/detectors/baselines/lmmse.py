"""The linear MMSE estimate, plain or constrained to unit gain (Frost, Proc. IEEE, 1972)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.detectors.base import NO_PRIOR
from unfold.detectors.gaussian import GaussianDetector
from unfold.detectors.problem_detector import ProblemDetector
from unfold.errors import UnfoldError
from unfold.native.call import Kernel
from unfold.system.linear import Linear
from unfold.system.problem import Problem, scaled_gram


def unbiased(problem: Problem, axes: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the unit-gain LMMSE estimate, its error variance, and the gain that was removed."""
    linear = Linear.of(problem)
    gain = (linear.precision / (linear.precision + linear.loading)).clamp_min(problem.eps)
    variance = (
        linear.loading / (linear.precision + linear.loading) / gain / (axes * problem.gains**2)
    )
    return linear.mean / gain, variance, gain


class Lmmse(GaussianDetector):
    """x = diag(α) (G + σ²I)⁻¹ b, where α gives every user a gain of one.

    Its LLRs use the exact error variance and need no calibration. With a prior it is MMSE-PIC.
    """

    takes_prior = mixes_modulations = takes_any_system = True

    def __init__(self, modulation: str, *, backend: str = "auto") -> None:
        super().__init__(modulation)
        self._choose_backend(backend)

    def iterate(self, problem: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        yield unbiased(problem, self.constellation.axes)[:2]

    def native_kernel(self, like: Tensor, *, for_llrs: bool = False) -> Kernel | None:
        return self._kernel_named("lmmse", like)

    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        kind = ProblemDetector if self.is_as_declared("native_kernel") else GaussianDetector
        return kind.bit_llrs(self, y, h, noise_var)

    def extrinsic_llrs(
        self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor | None
    ) -> Tensor:
        if not self.is_as_declared("native_kernel"):  # the prior would pass the subclass by
            raise UnfoldError(f"{type(self).__name__} has its own steps, so it {NO_PRIOR}.")
        return super().extrinsic_llrs(y, h, noise_var, prior)

    def trace(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Tensor]:
        kind = ProblemDetector if self.is_as_declared("native_kernel") else GaussianDetector
        return kind.trace(self, y, h, noise_var)

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        if kernel := self._serving_kernel(y, h, noise_var):
            return kernel.estimate(y, h, noise_var)
        if self.constellation.axes == 1 or not self.is_as_declared("native_kernel"):
            return super().estimate(y, h, noise_var)
        y, h, noise_var = self._precise(y, h, noise_var)
        # The complex K × K system is half the work of the real 2K × 2K one.
        gram, scale = scaled_gram(h)
        eps = torch.finfo(scale.dtype).eps
        load = (noise_var[:, None, None] * scale).clamp_min(4 * h.shape[2] * eps)
        eye = torch.eye(h.shape[2], dtype=scale.dtype, device=h.device)
        inverse: Tensor = torch.linalg.inv_ex(gram + load * eye).inverse
        gain = 1 - load * inverse.real.diagonal(dim1=1, dim2=2)[:, None]
        return (y @ h.conj() * scale) @ inverse.mT / gain.clamp_min(eps)


class BiasedLmmse(Lmmse):
    """x = (G + σ²I)⁻¹ b, in torch. Its LLRs allow for the bias, so they equal those of `Lmmse`."""

    takes_prior = mixes_modulations = False

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        problem = self._problem_of(y, h, noise_var)
        return self.constellation.to_complex(Linear.of(problem).mean)
