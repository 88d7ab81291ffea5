"""The search detector. It factorises once for each channel."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfold.apsm.sequences import Domain
from unfold.detectors.schedule import Schedule
from unfold.detectors.search.base import Parts, Searching
from unfold.detectors.search.branches import Branches
from unfold.errors import warn, whole_number
from unfold.llr.candidates import Candidates
from unfold.native.call import Kernel
from unfold.system.linear import Linear
from unfold.system.problem import Problem
from unfold.system.whitening import is_eager_cpu


class ApsmSearch(Searching):
    """With G′ = G + σ²I, x̂ the LMMSE estimate and a the margin:

    start    the sorted MMSE-SIC decision; before each cycle, up to `restarts` times, the 16 most
             promising other paths through the tree (`branches.py`)
    layer    APSM-plus on (x − x̂)ᵀ M G′ (x − x̂), with M = (G′ + `load` · σ²/a² · I)⁻¹
    stop     on the metric (s − x̂)ᵀG′(s − x̂) / σ², less that of the best node not yet tried

    The layer's gradient is M times that of the loaded residual, in one product. It holds x to x̂
    in the directions that the channel resolves, and leaves it free in those that noise confuses.
    The stop's statistic is the log of the odds that the vector sent lies below that node. At high
    SNR it ends the search before it begins. Its error grows with the system, so past 32 real
    entries it is taken for each 32.
    """

    algorithm = "apsm_search"
    takes_prior = mixes_modulations = takes_any_system = True
    scalar_domains: ClassVar[Mapping[str, Domain]] = {
        "load": Domain(1e-3, 1e4),
        "gate": Domain(-40, 20),
        "offset": Domain(-40, 20),
        "slope": Domain(1e-2, 20),
        "tail": Domain(0, 4),
    }
    option_names = (*scalar_domains, "restarts", "max_layers", "soft_layers")
    plain_options = (*Searching.plain_options, "restarts")

    def __init__(self, modulation: str, layers: int, *, restarts: int = 128, **values: Any) -> None:
        super().__init__(modulation, layers, **values)
        self.restarts = whole_number("restarts", restarts, 0, 4096)

    @classmethod
    def serves_any_channel(cls, schedule: Schedule) -> bool:
        return True

    def native_kernel(self, like: Tensor, *, for_llrs: bool = False) -> Kernel | None:
        return self._search_kernel("search", like, for_llrs=for_llrs)

    def kernel_settings(self, *, for_llrs: bool = False) -> dict[str, float]:
        return super().kernel_settings(for_llrs=for_llrs) | {"restarts": self.restarts}

    def _check_decisions(self, y: Tensor, h: Tensor, noise_var: Tensor, x: Tensor) -> None:
        self._check_system(h)
        _check_noise(y, h, noise_var, x)

    def counted(self, y: Tensor, h: Tensor, noise_var: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        self._check_system(h)
        return super().counted(y, h, noise_var)

    def _check_system(self, h: Tensor) -> None:
        """No path takes a third nearest level, which entries that no antenna resolves need."""
        antennas, users = h.shape[1:]
        if self.constellation.size > 2 and users > antennas and not torch.compiler.is_compiling():
            warn(
                f"With more users than antennas, search has an error floor for "
                f"{self.constellation.name}; use ml, or kbest with many paths."
            )

    def parts(self, problem: Problem, scalars: Mapping[str, Tensor]) -> Parts:
        linear = Linear.of(problem)
        start = Branches(linear, self.constellation, scalars["tail"].detach(), self.restarts)
        shift = scalars["load"] * 2 * problem.noise / self.constellation.half_distance**2

        def statistic(found: Candidates) -> Tensor:
            gap = linear.excess_residual(found.best) - start.untried()
            return gap / max(1, found.best.shape[-1] / 32)

        return Parts(start, _whitened(linear, shift), "identity", statistic)


def _check_noise(y: Tensor, h: Tensor, noise_var: Tensor, x: Tensor) -> None:
    """Warn if a sample of the decisions leaves far less noise than the caller has stated.

    The stop then takes poor candidates for good ones. Short calls are not worth the time.
    """
    if y.shape[0] * y.shape[1] < 64 or h.shape[1] < 2 * h.shape[2] or not is_eager_cpu(y):
        return
    at = slice(None, None, -(-len(y) // 8))
    with torch.no_grad():
        left = torch.baddbmm(y[at, :16], x[at, :16].to(h), h[at].mT, alpha=-1)
        if (left.abs().square().mean(-1) / noise_var[at, None]).median() < 0.3:
            warn(
                "The residuals are over 5 dB below noise_var, which makes search stop on poor "
                "candidates; pass the true variance of one complex noise sample."
            )


def _whitened(linear: Linear, shift: Tensor) -> Problem:
    """Return the layer's cost as a residual. ρ = 1 is its mean for the vector sent."""
    problem = linear.problem
    metric = problem.loaded_inverse(linear.loading + shift)
    gram = torch.eye(metric.shape[-1]).to(metric) - shift * metric
    b = linear.mean @ gram
    unit = problem.noise * metric.diagonal(dim1=1, dim2=2).sum(-1)[:, None, None]
    energy = (b * linear.mean).sum(-1, keepdim=True)
    return replace(problem, gram=gram, b=b, energy=energy, noise_var=unit, antennas=1)
