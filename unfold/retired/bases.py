"""The base classes that release 0.2 offered, on top of `ProblemDetector`."""

from abc import abstractmethod
from typing import ClassVar

from torch import Tensor

from unfold.detectors.problem_detector import ProblemDetector
from unfold.native.call import Kernel
from unfold.system.linear import Linear
from unfold.system.problem import Problem


class Calibrated(ProblemDetector):
    """A subclass writes `belief`, and sets `network` or leaves it to its schedule."""

    inverse_free: ClassVar[bool] = False

    def __init__(self, modulation: str) -> None:
        super().__init__(modulation)
        self.llr_stage.inverse_free, self.llr_stage.linear = self.inverse_free, self.linear

    @abstractmethod
    def belief(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """Return the real estimate, and the log-probability of each level in each entry."""

    def linear(self, problem: Problem) -> Linear:
        """Return the linear estimate that the network weighs against the detector's own."""
        return Linear.without_inverse(problem) if self.inverse_free else Linear.of(problem)

    def level_logits(self, problem: Problem) -> tuple[Tensor, Tensor]:
        return self.belief(problem)


class Compiled(Calibrated):
    """`backend` chooses between `decide` and `belief`, the definition, and the `kernel`."""

    kernel: ClassVar[str]

    def decide(self, problem: Problem) -> Tensor:
        """Return the real estimate."""
        return self.belief(problem)[0]

    def fields(self, *, soft: bool = False) -> dict[str, float]:
        """Return the numbers that the kernel needs."""
        return Kernel(self.kernel, self.constellation).fields

    def kernel_table(self, like: Tensor) -> Tensor | None:
        """Return the values of the layers, for a kernel that has any."""
        return None

    def real_estimate(self, problem: Problem) -> Tensor:
        return self.decide(problem)

    def native_kernel(self, like: Tensor, *, for_llrs: bool = False) -> Kernel | None:
        settings = self.fields(soft=for_llrs)
        return self._kernel_named(self.kernel, like, self.kernel_table(like), **settings)
