"""The APSM-plus that stops early, with no inverse and no factorisation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from unfold.apsm.sequences import Domain
from unfold.detectors.search.base import Parts, Searching
from unfold.detectors.search.walk import Start
from unfold.llr.candidates import Candidates
from unfold.native.call import Kernel
from unfold.system.problem import Problem


class ApsmStop(Searching):
    """start    zero
    layer    APSM-plus on ‖Hx − y‖², with the diagonal metric
    stop     on (‖Hs − y‖² / σ² − N) / √N
    """

    algorithm = "apsm_stop"
    kernel_name = "stop"
    inverse_free = takes_any_system = True
    scalar_domains: ClassVar[Mapping[str, Domain]] = {
        "offset": Domain(-20, 20),
        "slope": Domain(1e-2, 20),
    }
    option_names = (*scalar_domains, "max_layers", "soft_layers")

    def native_kernel(self, like: Tensor, *, for_llrs: bool = False) -> Kernel | None:
        return self._search_kernel("stop", like, for_llrs=for_llrs)

    def parts(self, problem: Problem, scalars: Mapping[str, Tensor]) -> Parts:
        noise_var, antennas = 2 * problem.noise, problem.antennas

        def statistic(found: Candidates) -> Tensor:
            deviation: Tensor = (found.least / noise_var - antennas) / antennas**0.5
            return deviation

        start = Start(torch.zeros_like(problem.b))
        return Parts(start, replace(problem, noise_var=noise_var), "diagonal", statistic)
