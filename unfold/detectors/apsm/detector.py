"""The unfolded APSM detector: the paper's Algorithm 1 with its own values in each layer."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from unfold.apsm import perturbations
from unfold.apsm.sequences import LARGEST, NON_NEGATIVE, Domain, Given, Spec
from unfold.detectors.apsm import fused
from unfold.detectors.apsm.base import FixedDepth
from unfold.detectors.apsm.hooks import Layer
from unfold.detectors.apsm.layers import Variant
from unfold.detectors.schedule import Schedule
from unfold.errors import UnfoldError, one_of
from unfold.llr import curve as fixed_curve
from unfold.llr import stage
from unfold.native.call import Kernel

PAPER_NAMES = {"none": "apsm", "l1": "apsm_l1", "l2": "apsm_l2"}
TUNED = "apsm_l1_tuned"  # its constants depend on the channels, so a run searches for them
PAPER_PERTURBATIONS = {
    "none": (Spec(0.0), Spec(0.0)),
    "l1": (Spec(0.9999), Spec(0.005)),
    "l2": (Spec(1.0, growth=0.9), Spec(0.0)),
}


class Apsm(FixedDepth):
    """The paper's Algorithm 1, which `steps.py` spells out. From x = 0, each layer computes

        μ, β, τ, ρ = the layer's own values, or those of adapt(x, layer)
        z  = x + β perturb(x, layer)
        Θ  = max(‖Hz − y‖² − ρ, 0),  g = 2 Hᵀ(Hz − y)
        x' = clip(z − μ Θ g / ‖g‖², −a_max, a_max),  with no step where Θ = 0 or g = 0

    A subclass sets `algorithm`, and overrides `perturb`, `adapt` or both.

    Args:
        modulation: bpsk, qpsk, 16qam, 64qam or 256qam.
        layers: how many there are, from 1 to 100,000.
        perturbation: l1, l2 or none. It chooses the stock `perturb`.
        rho_unit: "noise" if ρ is a multiple of N σ², or else "absolute".
        backend: auto, native or torch. A subclass with a hook runs in torch.
        tolerance: ε. A vector then stops at the first layer with ‖x' − x‖ ≤ ε.
        llr: the curve of a version 1 schedule, in the place of the LLR stage's network.
        cycles: the layers are so many repeats of one schedule. Training runs one of them.
        **sequences: for each name in `domains`, a `Spec`, its fields, or a list of fixed values.
    """

    algorithm = "apsm"
    domains: ClassVar[Mapping[str, Domain]] = {
        "mu": Domain(0, 2, closed=False),
        "beta": NON_NEGATIVE,
        "tau": NON_NEGATIVE,
        "rho": NON_NEGATIVE,
    }
    option_names: ClassVar[tuple[str, ...]] = ("perturbation", "rho_unit")
    plain_options: ClassVar[tuple[str, ...]] = (*option_names, "curve")
    run_options = ("backend", "tolerance")
    takes_any_system = True
    _usual_network = "apsm"

    def __init__(
        self,
        modulation: str,
        layers: int,
        *,
        perturbation: str = "l1",
        rho_unit: str = "noise",
        backend: str = "auto",
        tolerance: float | None = None,
        llr: Sequence[float] | None = None,
        cycles: int = 1,
        **sequences: Given,
    ) -> None:
        super().__init__(modulation, layers, cycles, **sequences)
        self.perturbation = one_of("perturbation", perturbation, PAPER_PERTURBATIONS)
        self.rho_unit = one_of("rho_unit", rho_unit, ("noise", "absolute"))
        self.llr_stage = stage.LlrStage(stage.shipped(self._usual_network), inverse_free=True)
        self.curve = None if llr is None else fixed_curve.checked(llr)
        tolerance = None if tolerance is None else Domain(0, LARGEST).check("tolerance", tolerance)
        self.variant = Variant(self.constellation, rho_unit, tolerance=tolerance)
        self._choose_backend(backend)
        self._freeze()

    def perturb(self, x: Tensor, layer: Layer) -> Tensor:
        """Return the perturbation v, `[B, V, D]`. Each entry is then clipped to ±2 a_max.

        With d = P_S(x) − x, the paper's is clip(d, −τ, τ) for l1, d for l2, and 0 for none.

        Args:
            x: the real iterate, `[B, V, D]`. In `ApsmPlus` the inertia has already moved it.
            layer: this layer's `number` and `values`, the `previous` iterate, and the `problem`.
        """
        d = self.constellation.nearest(x) - x
        if self.perturbation == "l1":
            return perturbations.l1(d, layer.values["tau"])
        return d if self.perturbation == "l2" else torch.zeros_like(d)

    def adapt(self, x: Tensor, layer: Layer) -> Mapping[str, Tensor | float] | None:
        """Return by name the values that replace the layer's own. They are held in their domains.

        A value is a number, one for each vector, `[B, V, 1]`, or one for each entry, `[B, V, D]`.
        ρ has none for each entry. The layers of `extra_layers` do not call this.

        Args:
            x: the real iterate, `[B, V, D]`.
            layer: this layer's `number` and `values`, the `previous` iterate, and the `problem`.
        """
        return {}

    @staticmethod
    def of_paper(perturbation: str, modulation: str, layers: int = 300, **arguments: Any) -> "Apsm":
        """Return the untrained detector, with the values of the paper's simulations."""
        beta, tau = PAPER_PERTURBATIONS[perturbation]
        paper = {"mu": Spec(0.7), "beta": beta, "tau": tau, "rho": Spec(5e-5, growth=1.06)}
        defaults: dict[str, Any] = paper | {"rho_unit": "absolute", "perturbation": perturbation}
        return Apsm(modulation, layers, **defaults | arguments)

    def untrained(self, layers: int) -> "Apsm":
        return self.of_paper(
            self.perturbation, self.constellation.name, layers, backend=self.backend
        )

    def schedule(self) -> Schedule:
        return replace(super().schedule(), llr=self.curve).with_tail_from(self._tail_start)

    @classmethod
    def from_schedule(cls, schedule: Schedule, **arguments: Any) -> Self:
        if schedule.llr is not None and schedule.calibration is not None:
            raise UnfoldError("The schedule has both llr and calibration; remove llr.")
        return super().from_schedule(replace(schedule, llr=None), llr=schedule.llr, **arguments)

    def native_kernel(self, like: Tensor, *, for_llrs: bool = False) -> Kernel | None:
        if type(self.variant) is not Variant:  # its steps are not the kernel's
            return None
        table = self.layer_table(like).detach()
        return self._kernel_named("apsm", like, table, **fused.fields(self.variant))

    def _overrides(self, *steps: str) -> bool:
        kind, own = type(self), self.__dict__
        return any(callable(own.get(x)) or getattr(kind, x) is not getattr(Apsm, x) for x in steps)
