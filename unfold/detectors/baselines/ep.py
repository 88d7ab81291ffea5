"""Expectation propagation (Céspedes et al., IEEE Trans. Commun., 2014)."""

from collections import deque
from collections.abc import Iterator

from torch import Tensor

from unfold.detectors.problem_detector import ProblemDetector
from unfold.errors import MAX_LAYERS, whole_number
from unfold.llr import stage
from unfold.native.call import Kernel
from unfold.system.linear import Linear, gaussian_prior
from unfold.system.problem import Problem

FIRST = 0.4  # of the prior's precision, for the first factors; the best on validation drops
STEP = 0.1  # towards the new factor; Sionna's damping of 0.9
SHARPEST = 1000  # an entry's variance falls to at most this many times below its cavity's


def moved_factors(
    linear: Linear, p: Tensor, levels: Tensor, step: Tensor | float, least_variance: float
) -> tuple[Tensor, Tensor]:
    """Return the loading and the natural mean, a `step` nearer to the moments of `p`."""
    mean = p @ levels
    variance = (p * (levels - mean[..., None]).square()).sum(-1).clamp_min(least_variance)
    total = (linear.problem.noise / variance).minimum(SHARPEST * linear.precision)
    step = step * (total > linear.precision).to(total.dtype)  # no negative variances
    loading = linear.loading + step * (total - linear.precision - linear.loading)
    change = total * mean - linear.likelihood_slope - linear.natural_mean
    return loading, linear.natural_mean + step * change


class Ep(ProblemDetector):
    """A Gaussian factor, with a loading and a natural mean, stands in for each entry's levels.

    A layer solves for all entries, which takes an inverse for each vector. It then moves each
    factor towards the one that gives the entry the mean and the variance that its levels give it.
    """

    takes_prior = mixes_modulations = takes_any_system = True

    def __init__(self, modulation: str, layers: int = 10, *, backend: str = "auto") -> None:
        super().__init__(modulation)
        self.layers = whole_number("layers", layers, 1, MAX_LAYERS)
        self._choose_backend(backend)
        self.llr_stage.network = stage.shipped("ep")

    def iterate(self, shared: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the decision and the logits of each layer."""
        problem, levels = shared.one_channel_per_vector(), self.constellation.levels(shared.b)
        loading, natural_mean = (FIRST * each for each in gaussian_prior(problem))
        for _ in range(self.layers):
            linear = Linear.of(problem, (problem.clamp_to_rounding(loading), natural_mean))
            logits = linear.logits(self.constellation)
            yield levels[logits.argmax(-1)].view_as(shared.b), logits.view(*shared.b.shape, -1)
            loading, natural_mean = moved_factors(
                linear, logits.softmax(-1), levels, STEP, problem.eps**2
            )

    def level_logits(self, problem: Problem) -> tuple[Tensor, Tensor]:
        return deque(self.iterate(problem), maxlen=1)[0]

    def trace(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Tensor]:
        y, h, noise_var = self._precise(y, h, noise_var)
        if kernel := self._serving_kernel(y, h, noise_var):
            return iter(kernel.trace(self.layers, y, h, noise_var).unbind())
        layers = self.iterate(self._problem_of(y, h, noise_var))
        return (self.constellation.to_complex(x) for x, _ in layers)

    def native_kernel(self, like: Tensor, *, for_llrs: bool = False) -> Kernel | None:
        return self._kernel_named("ep", like, layers=self.layers)
