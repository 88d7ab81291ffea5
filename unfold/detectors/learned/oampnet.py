"""OAMP-Net2 (He, Wen, Jin and Li, "Model-driven deep learning for MIMO detection", 2020)."""

from collections.abc import Iterator
from typing import ClassVar

import torch
from torch import Tensor

from unfold.apsm.sequences import REAL, Domain
from unfold.detectors.baselines.oamp import LinearStep, Oamp
from unfold.detectors.gaussian import GaussianDetector
from unfold.detectors.unfolded import Unfolded
from unfold.system.problem import Problem


class OampNet(Unfolded, GaussianDetector):
    """r = x + γ W (y − Hx) and x' = φ (E[s | r] − ξ r), with θ in the variance of r.

    With γ = θ = φ = 1 and ξ = 0 it is `Oamp`.
    """

    algorithm = "oampnet"
    takes_any_system = True
    domains: ClassVar[dict[str, Domain]] = {"gamma": REAL, "theta": REAL, "phi": REAL, "xi": REAL}

    def iterate(self, problem: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        step, x = LinearStep(problem), torch.zeros_like(problem.b)
        for gamma, theta, phi, xi in self.table(x):
            r, t = step(x, gamma=gamma, theta=theta)
            yield r, t
            x = phi * (self.constellation.posterior(r, t)[0] - xi * r)

    def training_estimate(
        self, y: Tensor, h: Tensor, noise_var: Tensor, stabilisers: object
    ) -> Tensor:
        return self.denoised(y, h, noise_var)

    def untrained(self, layers: int) -> Oamp:
        return Oamp(self.constellation.name, layers)
