"""IO-LAMA (Jeon, Ghods, Maleki and Studer, ISIT 2015): approximate message passing."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.detectors.gaussian import GaussianDetector
from unfold.errors import MAX_LAYERS, whole_number
from unfold.llr import stage
from unfold.system.problem import Problem


class Lama(GaussianDetector):
    """r = x + Hᵀe, x' = E[s | r], e' = y − Hx' + (v'/t) e, with t = σ²/2 + v and v = β Var[s | r].

    β is the ratio of real unknowns to real observations. Only Hᵀe is kept. The derivation assumes
    independent channel entries, and the iteration fails on correlated ones.
    """

    takes_any_system = True

    def __init__(self, modulation: str, layers: int = 10) -> None:
        super().__init__(modulation)
        self.layers = whole_number("layers", layers, 1, MAX_LAYERS)
        self.llr_stage.network = stage.shipped("lama")

    def iterate(self, problem: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        load = problem.b.shape[-1] / (2 * problem.antennas)
        noise = problem.clamp_to_rounding(problem.noise_var / 2)
        x, correlation = torch.zeros_like(problem.b), problem.b
        t = noise + load / self.constellation.axes
        for _ in range(self.layers):
            r = x + correlation
            yield r, t
            x, variance = self.constellation.posterior(r, t)
            v = load * variance.mean(-1, keepdim=True)
            correlation = problem.b - x @ problem.gram + v / t * correlation
            t = noise + v

    def _is_chaotic(self, *, of_llrs: bool) -> bool:
        return True  # on correlated channels
