"""Orthogonal AMP (Ma and Ping, IEEE Access, 2017), with either of its two denoisers."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.detectors.gaussian import GaussianDetector
from unfold.errors import MAX_LAYERS, whole_number
from unfold.llr import stage
from unfold.system.problem import Problem


class LinearStep:
    """r = x + γ W (y − Hx), where W is the LMMSE matrix for the error of x, scaled to tr(WH) = D.

    One eigendecomposition of G serves every layer and vector. Each eigenvalue of the real G stands
    twice, so the eigenvectors have no derivative. The basis is therefore held, and the derivative
    enters through `change`: G in that basis less its own value, which is zero.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        spectrum, self.basis = torch.linalg.eigh(problem.gram.detach().nan_to_num(0, 0, 0))
        self.change: Tensor | None = None
        if problem.gram.requires_grad:
            change = self.basis.mT @ (problem.gram - problem.gram.detach()) @ self.basis
            diagonal = change.diagonal(dim1=1, dim2=2)
            spectrum, self.change = spectrum + diagonal, change - diagonal.diag_embed()
        self.spectrum = problem.clamp_to_rounding(spectrum[:, None])
        self.noise = problem.clamp_to_rounding(problem.noise_var / 2)

    def __call__(
        self, x: Tensor, gamma: Tensor | float = 1, theta: Tensor | float = 1
    ) -> tuple[Tensor, Tensor]:
        """Return r and its error variance, in which θ takes the place of γ."""
        residual, q = self.problem.residual(x)
        excess = residual - self.problem.antennas * self.problem.noise_var
        v = (excess / x.shape[-1]).clamp_min(1e-9)  # the error variance of x
        w = 1 / (v * self.spectrum + self.noise)
        q = q @ self.basis
        q = q if self.change is None else q - v * (q * w) @ self.change
        w = w / (w * self.spectrum).mean(-1, keepdim=True)
        r = x - gamma * (q * w) @ self.basis.mT
        error = v * (1 - theta * w * self.spectrum).square()
        return r, (error + theta**2 * self.noise * w.square() * self.spectrum).mean(
            -1, keepdim=True
        )


class Oamp(GaussianDetector):
    """The linear step, then x' = E[s | r]: "OAMP" as the literature on learned detectors has it."""

    name = "oamp"
    takes_any_system = True

    def __init__(self, modulation: str, layers: int = 10) -> None:
        super().__init__(modulation)
        self.layers = whole_number("layers", layers, 1, MAX_LAYERS)
        self.llr_stage.network = stage.shipped(self.name)

    def iterate(self, problem: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        step, x = LinearStep(problem), torch.zeros_like(problem.b)
        for _ in range(self.layers):
            r, t = step(x)
            yield r, t
            x = self._denoised(x, r, t)

    def _denoised(self, x: Tensor, r: Tensor, t: Tensor) -> Tensor:
        return self.constellation.posterior(r, t)[0]


class DivergenceFreeOamp(Oamp):
    """Ma and Ping's own form: x' = (E[s | r] − a r) / (1 − a), with a the denoiser's mean slope."""

    name = "oamp_df"
    takes_any_system = True

    def _denoised(self, x: Tensor, r: Tensor, t: Tensor) -> Tensor:
        mean, variance = self.constellation.posterior(r, t)
        slope = variance.mean(-1, keepdim=True) / t
        # With few users the slope can pass one, where the formula has no meaning: keep x.
        return torch.where(slope < 0.999, (mean - slope * r) / (1 - slope), x)
