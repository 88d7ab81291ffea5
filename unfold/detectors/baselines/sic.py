"""Sorted MMSE successive interference cancellation (V-BLAST; Wolniansky et al., 1998)."""

from torch import Tensor

from unfold.detectors.problem_detector import ProblemDetector
from unfold.llr import stage
from unfold.llr.candidates import Candidates
from unfold.native.call import Kernel
from unfold.system.factor import cancelled
from unfold.system.linear import Linear
from unfold.system.problem import Problem


class Sic(ProblemDetector):
    """Slices the most reliable real entry of the unit-gain LMMSE estimate, cancels it, repeats."""

    mixes_modulations = takes_any_system = True

    def __init__(self, modulation: str, *, backend: str = "auto") -> None:
        super().__init__(modulation)
        self._choose_backend(backend)
        self.llr_stage.network = stage.shipped("sic")

    def real_estimate(self, problem: Problem) -> Tensor:
        return cancelled(Linear.of(problem), self.constellation)

    def level_logits(self, problem: Problem) -> tuple[Tensor, Tensor]:
        s, candidates = self.real_estimate(problem), Candidates(problem, self.constellation)
        candidates.add(s)
        return s, candidates.logits()

    def native_kernel(self, like: Tensor, *, for_llrs: bool = False) -> Kernel | None:
        return self._kernel_named("sic", like)
