"""The unfolded APSM detector: the paper's Algorithm 1 with its own values in each layer."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor

from unfold.apsm.sequences import LARGEST, NON_NEGATIVE, Domain, Given, Spec
from unfold.detectors.apsm import fused, layers, surrogate
from unfold.detectors.apsm.layers import COLUMNS, Variant
from unfold.detectors.base import Output
from unfold.detectors.dispatch import CALLS, Values
from unfold.detectors.problem_detector import ProblemDetector
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Stabilisers, Unfolded
from unfold.errors import UnfoldError, one_of, warn
from unfold.llr import curve as fixed_curve
from unfold.llr import stage
from unfold.native.call import Kernel
from unfold.system.problem import Problem
from unfold.system.whitening import is_eager_cpu

MOST_SMOOTH_LAYERS = 10  # past these, a few vectors dominate the gradient for y and h
PAPER_NAMES = {"none": "apsm", "l1": "apsm_l1", "l2": "apsm_l2"}
TUNED = "apsm_l1_tuned"  # its constants depend on the channels, so a run searches for them
PAPER_PERTURBATIONS = {
    "none": (Spec(0.0), Spec(0.0)),
    "l1": (Spec(0.9999), Spec(0.005)),
    "l2": (Spec(1.0, growth=0.9), Spec(0.0)),
}


class Apsm(Unfolded, ProblemDetector):
    """From x = 0, each layer computes

        d  = P_S(x) − x
        v  = clip(d, −τ, τ) for "l1",  d for "l2",  0 for "none"
        z  = x + β v
        Θ  = max(‖Hz − y‖² − ρ, 0),  g = 2 Hᵀ(Hz − y)
        x' = clip(z − μ Θ g / ‖g‖², −a_max, a_max),  with no step where Θ = 0 or g = 0

    ρ is a multiple of N σ² if `rho_unit` is "noise". With a `tolerance` ε, a vector stops at the
    first layer with ‖x' − x‖ ≤ ε. `llr` is the curve of `llr/curve.py`, which then takes the
    place of the LLR stage's network. With several `cycles`, the gradient stages run one of them,
    and everything else runs all.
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
        self._choose_backend(backend)
        self.llr_stage = stage.LlrStage(stage.shipped(self._usual_network), inverse_free=True)
        self.curve = None if llr is None else fixed_curve.checked(llr)
        tolerance = None if tolerance is None else Domain(0, LARGEST).check("tolerance", tolerance)
        self.variant = Variant(self.constellation, rho_unit, tolerance=tolerance)
        self._freeze()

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
        if schedule.llr is not None and schedule.calibration is not None:
            raise UnfoldError("The schedule has both llr and calibration; remove llr.")
        return super().from_schedule(replace(schedule, llr=None), llr=schedule.llr, **arguments)

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        self._check_gain(h)
        if self._is_fused(self.variant, table := self.layer_table(noise_var), y, h, noise_var):
            return fused.estimate(self.variant, table, y, h, noise_var)
        return self.constellation.to_complex(self.real_estimate(self._problem_of(y, h, noise_var)))

    def real_estimate(self, problem: Problem) -> Tensor:
        return layers.Layers(self.variant, problem).last(self.layer_table(problem.b))

    def trace(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Tensor]:
        inputs = self._precise(y, h, noise_var)
        yield from self._run("trace", self.variant, self.layer_table(inputs[2]).detach(), *inputs)

    def max_log_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        """Return the LLRs before calibration. They are constant in the values of the layers."""
        table = self.layer_table(noise_var).detach()
        logits = self._run("logits", self.variant, table, y, h, noise_var)
        return self.constellation.llr(logits, max_log=True)

    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        self._check_gain(h)
        if self.curve is None and type(self).max_log_llrs is Apsm.max_log_llrs:
            llr = super().bit_llrs(y, h, noise_var)
        else:
            curve = noise_var.new_tensor(self.curve or fixed_curve.DEFAULT)
            llr = fixed_curve.calibrate(self.max_log_llrs(y, h, noise_var), curve)
        return surrogate.with_gradient(self, llr, y, h, noise_var)

    def level_logits(self, problem: Problem) -> tuple[Tensor, Tensor]:
        return layers.belief(self.variant, self.layer_table(problem.b).detach(), problem)

    def native_kernel(self, like: Tensor, *, for_llrs: bool = False) -> Kernel | None:
        if type(self.variant) is not Variant:  # its steps are not the kernel's
            return None
        table = self.layer_table(like).detach()
        return self._kernel_named("apsm", like, table, **fused.fields(self.variant))

    def training_estimate(
        self, y: Tensor, h: Tensor, noise_var: Tensor, stabilisers: Stabilisers
    ) -> Tensor:
        table = self.layer_table(noise_var)[: self.period]
        return cast(
            Tensor, self._run("estimate", self._stabilised(stabilisers), table, y, h, noise_var)
        )

    def layer_outputs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Output]:
        table = self.layer_table(noise_var)[: self.period]
        for x in layers.trace(self._stabilised(self.llr_stabilisers), table, y, h, noise_var):
            yield surrogate.around(self.constellation, x)

    def population_estimate(
        self, parameters: Mapping[str, Tensor], y: Tensor, h: Tensor, noise_var: Tensor
    ) -> Tensor:
        if not self.is_as_declared("native_kernel", CALLS):
            return super().population_estimate(parameters, y, h, noise_var)
        own = {name.removeprefix("sequences."): stack for name, stack in parameters.items()}
        tables = torch.func.vmap(
            lambda one: torch.func.functional_call(self.sequences, one, noise_var)[: self.period]
        )(own)
        tables = self._widened(tables.detach())
        if self._is_fused(self.variant, tables, y, h, noise_var):
            return fused.estimate(self.variant, tables, y, h, noise_var)
        return torch.stack(
            [self._run("estimate", self.variant, x, y, h, noise_var) for x in tables]
        )

    def _stabilised(self, stabilisers: Stabilisers) -> Variant:
        tapered, clip = self.variant.tapered or stabilisers.taper, stabilisers.signal_clip
        return replace(self.variant, tapered=tapered, signal_clip=clip, best_every=0)

    def _is_chaotic(self, *, of_llrs: bool) -> bool:
        return not of_llrs and self.layers > MOST_SMOOTH_LAYERS

    def _refresh(self) -> None:
        options = self.plain_options & vars(self.variant).keys()
        self.variant = replace(self.variant, **{name: getattr(self, name) for name in options})
        super()._refresh()

    def _check_gain(self, h: Tensor) -> None:
        if self.rho_unit == "absolute" and is_eager_cpu(h):
            sample = h.detach()[:: max(1, len(h) // 4)]
            norm = float(torch.linalg.vector_norm(sample, dtype=torch.complex128))
            power = norm * norm / (len(sample) * h.shape[2])
            if 0 < power < 1 / 8 or power > 8:
                warn(
                    "This APSM has the paper's absolute ρ, which needs columns of about unit norm; "
                    "scale y, h and noise_var, or use data.normalize=column."
                )

    def _run(self, function: str, variant: Variant, table: Tensor, *inputs: Tensor) -> Any:
        """Call the function of this name in `fused.py`, or its definition in `layers.py`."""
        if self._is_fused(variant, table, *inputs):
            return getattr(fused, function)(variant, table, *inputs)
        y, h, noise_var = self._precise(*inputs)
        return getattr(layers, function)(variant, table.to(noise_var), y, h, noise_var)

    def _is_fused(self, variant: Variant, table: Tensor, *inputs: Tensor) -> bool:
        usual = self._has_kernel() and type(variant) is Variant
        return usual and fused.covers(variant, table, *inputs)

    def layer_table(self, like: Tensor) -> Tensor:
        """Return the values as the layers take them, `[layers, COLUMNS]`."""
        return self._values(like).table

    def _layer_values(self, like: Tensor) -> Values:
        return Values(self._widened(self.table(like)))

    def _widened(self, table: Tensor) -> Tensor:
        """Widen the table to `COLUMNS`, with the values that turn off what this detector lacks."""
        off = {"gamma": 0.0, "cap": torch.inf, "taper": 0.5}
        extra = table.new_tensor([off[name] for name in COLUMNS[table.shape[-1] :]])
        table = torch.cat([table.clamp_max(LARGEST), extra.expand(*table.shape[:-1], -1)], -1)
        if self.perturbation != "l1":
            name, value = ("tau", LARGEST) if self.perturbation == "l2" else ("beta", 0.0)
            table[..., COLUMNS.index(name)] = value
        return table
