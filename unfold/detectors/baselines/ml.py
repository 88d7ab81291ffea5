"""Exhaustive maximum-likelihood search, through Sionna."""

from typing import Any

from unfold.detectors.baselines.through_sionna import SionnaDetector
from unfold.errors import UnfoldError

MAX_BITS = 16


class MaximumLikelihood(SionnaDetector):
    """The vector with the least residual, and the exact a-posteriori LLRs."""

    def check_size(self, antennas: int, users: int) -> None:
        if (bits := self.constellation.bits * users) > MAX_BITS:
            raise UnfoldError(
                f"ml would search 2^{bits} vectors, past the limit of 2^{MAX_BITS}; "
                f"use kbest, or at most {MAX_BITS // self.constellation.bits} users."
            )

    def working_bytes(self, antennas: int, users: int) -> int:
        candidates = 8 * antennas << (self.constellation.bits * users)
        return max(candidates, super().working_bytes(antennas, users))

    def build(self, users: int, **common: Any) -> Any:
        from sionna.phy.mimo import MaximumLikelihoodDetector

        method = "maxlog" if common["hard_out"] else "app"
        return MaximumLikelihoodDetector(
            demapping_method=method, num_streams=users, **self._alphabet, **common
        )
