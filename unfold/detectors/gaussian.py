"""Detectors that describe each entry as the level sent plus Gaussian noise."""

from abc import abstractmethod
from collections import deque
from collections.abc import Iterator

from torch import Tensor

from unfold.detectors.base import Output
from unfold.detectors.problem_detector import ProblemDetector
from unfold.system.problem import Problem


class GaussianDetector(ProblemDetector):
    """A `ProblemDetector` whose layers each give an estimate with a Gaussian error.

    A subclass writes `iterate`; the estimate, the LLRs and the trace follow from it.

    Args:
        modulation: bpsk, qpsk, 16qam, 64qam or 256qam.
    """

    @abstractmethod
    def iterate(self, problem: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield, for each layer, the real estimate r, `[B, V, D]`, and the variance of its error.

        The variance is that of one real entry, in any shape that broadcasts to r.

        Args:
            problem: the real-valued system, with G `[B, D, D]` and b `[B, V, D]`.
        """

    def real_estimate(self, problem: Problem) -> Tensor:
        return self._last(problem)[0]

    def level_logits(self, problem: Problem) -> tuple[Tensor, Tensor]:
        r, variance = self._last(problem)
        return r, self.constellation.gaussian_logits(r, variance)

    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        if self.llr_stage.network is not None:
            return super().bit_llrs(y, h, noise_var)
        problem = self._problem_of(y, h, noise_var)
        present = problem.diagonal[..., None] > 0  # one variance for all users hides an absent one
        return self.constellation.llr(self.level_logits(problem)[1] * present)

    def trace(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Tensor]:
        for r, _ in self.iterate(self._problem_of(y, h, noise_var)):
            yield self.constellation.to_complex(r)

    def layer_outputs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Output]:
        constellation = self.constellation
        for r, variance in self.iterate(self._problem_of(y, h, noise_var)):
            logits = constellation.gaussian_logits(r, variance)
            yield Output(constellation.to_complex(r), constellation.llr(logits), logits)

    def denoised(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        """Return E[s | r] of the last layer, the output on which such networks are trained."""
        mean, _ = self.constellation.posterior(*self._last(self._problem_of(y, h, noise_var)))
        return self.constellation.to_complex(mean)

    def _last(self, problem: Problem) -> tuple[Tensor, Tensor]:
        return deque(self.iterate(problem), maxlen=1)[0]
