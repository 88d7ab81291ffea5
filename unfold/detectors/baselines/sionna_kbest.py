"""K-best tree search (Guo and Nilsson, IEEE JSAC, 2006), through Sionna."""

from typing import Any

import torch

from unfold.detectors.baselines.through_sionna import SionnaDetector
from unfold.errors import UnfoldError, whole_number


class SionnaKBest(SionnaDetector):
    """Sionna's `KBestDetector`, which keeps the `k` best paths at each level of the tree.

    It sorts the users by their column norms. Normalised columns all have the same, so the order is
    then rounding noise, and it makes far more errors than `kbest`.
    """

    takes_any_system = True

    def __init__(self, modulation: str, k: int = 64) -> None:
        super().__init__(modulation)
        self.k = whole_number("k", k, 1, 2**16)

    def check_size(self, antennas: int, users: int) -> None:
        if users * self.constellation.axes > 2 * antennas:
            raise UnfoldError(
                f"sionna_kbest needs as many antennas as users, not {antennas} for {users}; "
                "use kbest."
            )

    def working_bytes(self, antennas: int, users: int) -> int:
        paths = 8 * self.k * 2**self.constellation.bits * users
        return max(paths, super().working_bytes(antennas, users))

    def build(self, users: int, **common: Any) -> Any:
        from sionna.phy.mimo import KBestDetector

        k = min(self.k, 2 ** (self.constellation.bits * users))
        detector = KBestDetector(num_streams=users, k=k, **self._alphabet, **common)
        return torch.compiler.set_stance("force_eager")(detector.__call__)  # it needs no compiler
