"""MMNet-iid (Khani, Alizadeh, Hoydis and Fleming, "Adaptive neural signal detection", 2020)."""

from collections.abc import Iterator
from typing import ClassVar

import torch
from torch import Tensor

from unfold.apsm.sequences import POSITIVE, Domain
from unfold.detectors.gaussian import GaussianDetector
from unfold.detectors.unfolded import Unfolded
from unfold.system.problem import Problem


class MmnetIid(Unfolded, GaussianDetector):
    """r = x + θ₁ Hᵀ(y − Hx) and x' = E[s | r], for the error variance

    t = θ₂ (‖I − θ₁G‖² [‖y − Hx‖² − Nσ²]₊ / ‖H‖² + θ₁² ‖H‖² σ²/2) / D.
    """

    algorithm = "mmnet_iid"
    takes_any_system = True
    domains: ClassVar[dict[str, Domain]] = {"theta1": POSITIVE, "theta2": POSITIVE}

    def iterate(self, problem: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        x = torch.zeros_like(problem.b)
        size = x.shape[-1]  # also ‖H‖², because G has a mean diagonal of one
        spread = problem.gram.square().sum((1, 2), keepdim=True) / size
        for theta1, theta2 in self.table(x):
            residual, q = problem.residual(x)
            error = (residual - problem.antennas * problem.noise_var).clamp_min(0) / size
            leak = 1 - 2 * theta1 + theta1**2 * spread
            r = x - theta1 * q
            t = theta2 * (
                leak * error + theta1**2 * problem.clamp_to_rounding(problem.noise_var / 2)
            )
            yield r, t
            x, _ = self.constellation.posterior(r, t)

    def training_estimate(
        self, y: Tensor, h: Tensor, noise_var: Tensor, stabilisers: object
    ) -> Tensor:
        return self.denoised(y, h, noise_var)
