"""Expectation propagation (Céspedes et al., IEEE Trans. Commun., 2014), through Sionna."""

from typing import Any

from unfold.detectors.baselines.through_sionna import SionnaDetector
from unfold.errors import MAX_LAYERS, whole_number


class SionnaEp(SionnaDetector):
    """Sionna's `EPDetector` with its default damping. It inverts a matrix in every layer."""

    takes_any_system = True

    def __init__(self, modulation: str, layers: int = 10) -> None:
        super().__init__(modulation)
        self.layers = whole_number("layers", layers, 1, MAX_LAYERS)

    @property
    def _symbol_bits(self) -> int:
        return max(self.constellation.bits, 2)  # it knows only QAM

    def build(self, users: int, **common: Any) -> Any:
        from sionna.phy.mimo import EPDetector

        return EPDetector(num_bits_per_symbol=self._symbol_bits, l=self.layers, **common)
