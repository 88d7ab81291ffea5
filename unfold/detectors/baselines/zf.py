"""Zero forcing."""

import torch
from torch import Tensor

from unfold.detectors.problem_detector import ProblemDetector
from unfold.native.call import Kernel
from unfold.system.linear import Linear
from unfold.system.problem import Problem


class ZeroForcing(ProblemDetector):
    """x = G⁻¹ b, with a load at the level of rounding, so that a singular G gives finite values.

    Its error is Gaussian, so with N ≥ K its LLRs are exact for each entry and need no calibration.
    """

    takes_any_system = True

    def __init__(self, modulation: str, *, backend: str = "auto") -> None:
        super().__init__(modulation)
        self._choose_backend(backend)
        self.llr_stage.linear = _unloaded

    def level_logits(self, problem: Problem) -> tuple[Tensor, Tensor]:
        linear = _unloaded(problem)
        return linear.unbiased, linear.logits(self.constellation)

    def native_kernel(self, like: Tensor, *, for_llrs: bool = False) -> Kernel | None:
        return self._kernel_named("zf", like)


def _unloaded(problem: Problem) -> Linear:
    none = torch.zeros_like(problem.diagonal)
    return Linear.of(problem, (problem.clamp_to_rounding(none), none))
