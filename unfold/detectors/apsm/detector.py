"""The unfolded APSM detector: the paper's Algorithm 1 with its own values in each layer."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from unfold.apsm.sequences import LARGEST, NON_NEGATIVE, Domain, Given, Spec
from unfold.detectors.apsm import calibration, layers
from unfold.detectors.apsm.layers import COLUMNS, Variant
from unfold.detectors.apsm.native import fused, library
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Stabilisers, Unfolded
from unfold.errors import one_of

PAPER_NAMES = {"none": "apsm", "l1": "apsm_l1", "l2": "apsm_l2"}
PAPER_PERTURBATIONS = {
    "none": (Spec(0.0), Spec(0.0)),
    "l1": (Spec(0.9999), Spec(0.005)),
    "l2": (Spec(1.0, growth=0.9), Spec(0.0)),
}


class Apsm(Unfolded):
    """From x = 0, each layer computes

        d  = P_S(x) − x
        v  = clip(d, −τ, τ) for "l1",  d for "l2",  0 for "none"
        z  = x + β v
        Θ  = max(‖Hz − y‖² − ρ, 0),  g = 2 Hᵀ(Hz − y)
        x' = clip(z − μ Θ g / ‖g‖², −a_max, a_max),  with no step where Θ = 0 or g = 0

    ρ is a multiple of N σ² if `rho_unit` is "noise". With a `tolerance` ε, a vector stops at the
    first layer with ‖x' − x‖ ≤ ε. `llr` is the curve of `calibration.py`.
    """

    algorithm = "apsm"
    domains: ClassVar[Mapping[str, Domain]] = {
        "mu": Domain(0, 2, closed=False),
        "beta": NON_NEGATIVE,
        "tau": NON_NEGATIVE,
        "rho": NON_NEGATIVE,
    }
    option_names: ClassVar[tuple[str, ...]] = ("perturbation", "rho_unit")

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
        self.backend = library.resolve(backend)
        self.curve = None if llr is None else calibration.checked(llr)
        tolerance = None if tolerance is None else Domain(0, LARGEST).check("tolerance", tolerance)
        self.variant = Variant(self.constellation, rho_unit, tolerance=tolerance)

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
        return replace(super().schedule(), llr=self.curve)

    @classmethod
    def from_schedule(cls, schedule: Schedule, **arguments: Any) -> Self:
        return super().from_schedule(replace(schedule, llr=None), llr=schedule.llr, **arguments)

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        return self._run("estimate", self.variant, y, h, noise_var)  # type: ignore[no-any-return]

    def trace(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Tensor]:
        with torch.no_grad():
            iterates: Iterable[Tensor] = self._run("trace", self.variant, y, h, noise_var)
        return iter(iterates)

    def max_log_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        """Return the LLRs before calibration. They are constant in the values of the layers."""
        table = self.columns(self.table(noise_var)).detach()
        logits = self._back_end(self.variant, table, y, h, noise_var).logits
        return self.constellation.llr(logits(self.variant, table, y, h, noise_var), max_log=True)

    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        curve = noise_var.new_tensor(self.curve or calibration.DEFAULT)
        return calibration.calibrate(self.max_log_llrs(y, h, noise_var), curve)

    def training_estimate(
        self, y: Tensor, h: Tensor, noise_var: Tensor, stabilisers: Stabilisers
    ) -> Tensor:
        tapered = self.variant.tapered or stabilisers.taper
        variant = replace(
            self.variant, tapered=tapered, signal_clip=stabilisers.signal_clip, best_every=0
        )
        return self._run("estimate", variant, y, h, noise_var)  # type: ignore[no-any-return]

    def population_estimate(
        self, parameters: Mapping[str, Tensor], y: Tensor, h: Tensor, noise_var: Tensor
    ) -> Tensor:
        if self._back_end(self.variant, noise_var, y, h) is not fused:
            return super().population_estimate(parameters, y, h, noise_var)
        own = {name.removeprefix("sequences."): stack for name, stack in parameters.items()}
        tables = torch.func.vmap(
            lambda one: torch.func.functional_call(self.sequences, one, noise_var)
        )(own)
        return fused.estimate(self.variant, self.columns(tables), y, h, noise_var)

    def _run(self, function: str, variant: Variant, y: Tensor, h: Tensor, noise_var: Tensor) -> Any:
        table = self.columns(self.table(noise_var))
        back_end = self._back_end(variant, table, y, h, noise_var)
        return getattr(back_end, function)(variant, table, y, h, noise_var)

    def _back_end(self, variant: Variant, table: Tensor, *inputs: Tensor) -> Any:
        return (
            fused if self.backend == "native" and fused.covers(variant, table, *inputs) else layers
        )

    def columns(self, table: Tensor) -> Tensor:
        """Widen the table to `COLUMNS`, with the values that turn off what this detector lacks."""
        off = {"gamma": 0.0, "cap": torch.inf, "taper": 0.5}
        extra = table.new_tensor([off[name] for name in COLUMNS[table.shape[-1] :]])
        table = torch.cat([table.clamp_max(LARGEST), extra.expand(*table.shape[:-1], -1)], -1)
        if self.perturbation != "l1":
            name, value = ("tau", LARGEST) if self.perturbation == "l2" else ("beta", 0.0)
            table[..., COLUMNS.index(name)] = value
        return table
