"""The linear MMSE estimate, plain or constrained to unit gain (Frost, Proc. IEEE, 1972)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.detectors.gaussian import GaussianDetector
from unfold.detectors.problem import Problem


def unbiased(problem: Problem, axes: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the unit-gain LMMSE estimate, its error variance, and the gain that was removed."""
    load = problem.resolvable(problem.noise_var * axes / 2)
    inverse = problem.loaded_inverse(load)
    loss = load * inverse.diagonal(dim1=1, dim2=2)[:, None]
    gain = (1 - loss).clamp_min(problem.eps)
    return problem.b @ inverse / gain, loss / gain / axes, gain


class Lmmse(GaussianDetector):
    """x = diag(α) (G + σ²I)⁻¹ b, where α gives every user a gain of one."""

    def iterate(self, problem: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        yield unbiased(problem, self.constellation.axes)[:2]

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        if self.constellation.axes == 1:
            return super().estimate(y, h, noise_var)
        # The complex K × K system is half the work of the real 2K × 2K one.
        gram = h.mH @ h
        power = gram.real.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
        info = torch.finfo(power.dtype)
        power = power.masked_fill(power < info.tiny, 1)
        load = (noise_var[:, None, None] / power).clamp_min(4 * h.shape[2] * info.eps)
        eye = torch.eye(h.shape[2], device=h.device)
        inverse: Tensor = torch.linalg.inv_ex(gram / power + load * eye).inverse
        gain = 1 - load * inverse.real.diagonal(dim1=1, dim2=2)[:, None]
        return (y @ h.conj() / power) @ inverse.mT / gain.clamp_min(info.eps)


class BiasedLmmse(Lmmse):
    """x = (G + σ²I)⁻¹ b. Its LLRs allow for the bias, so they equal those of `Lmmse`."""

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        x, _, gain = unbiased(
            Problem.of(y, h, noise_var, self.constellation), self.constellation.axes
        )
        return self.constellation.to_complex(x * gain)

    def trace(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Tensor]:
        yield self.estimate(y, h, noise_var)
