"""How the layers of `Apsm` are run: in the kernel or in torch, to detect or to train."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from unfold.apsm.sequences import LARGEST, LayerSequence
from unfold.detectors.apsm import fused, surrogate
from unfold.detectors.apsm.hooks import HOOKS, Hooks
from unfold.detectors.apsm.layers import Layers, Variant
from unfold.detectors.apsm.steps import COLUMNS, TRAINING_TAPER
from unfold.detectors.base import Output
from unfold.detectors.dispatch import CALLS, Values
from unfold.detectors.problem_detector import ProblemDetector
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Stabilisers, Unfolded
from unfold.errors import MAX_LAYERS, warn
from unfold.llr import curve as fixed_curve
from unfold.system.problem import Problem
from unfold.system.whitening import is_eager_cpu

MOST_SMOOTH_LAYERS = 10  # past these, a few vectors dominate the gradient for y and h


class FixedDepth(Unfolded, ProblemDetector):
    """The base of `Apsm`. A call uses the kernel unless the user has overridden a step."""

    perturbation: str
    rho_unit: str
    curve: Any
    variant: Variant
    _tail_start = MAX_LAYERS  # the first of the extra layers, which no hook adapts

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        self._check_gain(h)
        if self._is_fused(table := self.layer_table(noise_var), y, h, noise_var):
            return fused.estimate(self.variant, table, y, h, noise_var)
        return self.constellation.to_complex(self.real_estimate(self._problem_of(y, h, noise_var)))

    def real_estimate(self, problem: Problem) -> Tensor:
        return Layers(self.variant, problem, Hooks(self)).last(self.layer_table(problem.b))

    def trace(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Tensor]:
        inputs = self._precise(y, h, noise_var)
        if self._is_fused(table := self.layer_table(inputs[2]).detach(), *inputs):
            yield from fused.trace(self.variant, table, *inputs)
        elif self._overrides("real_estimate"):
            yield from super().trace(*inputs)
        else:
            yield from Layers(self.variant, self._problem_of(*inputs), Hooks(self)).trace(table)

    def max_log_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        """Return the LLRs before calibration. They are constant in the values of the layers."""
        if self._is_fused(table := self.layer_table(noise_var).detach(), y, h, noise_var):
            logits = fused.logits(self.variant, table, y, h, noise_var)
        else:
            logits = self.level_logits(self._problem_of(y, h, noise_var))[1]
        return self.constellation.llr(logits, max_log=True)

    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        self._check_gain(h)
        if self.curve is None and not self._overrides("max_log_llrs"):
            llr = super().bit_llrs(y, h, noise_var)
        else:
            curve = noise_var.new_tensor(self.curve or fixed_curve.DEFAULT)
            llr = fixed_curve.calibrate(self.max_log_llrs(y, h, noise_var), curve)
        return surrogate.with_gradient(self, llr, y, h, noise_var)

    def level_logits(self, problem: Problem) -> tuple[Tensor, Tensor]:
        table = self.layer_table(problem.b).detach()
        return Layers(self.variant, problem, Hooks(self)).belief(table)

    def training_estimate(
        self, y: Tensor, h: Tensor, noise_var: Tensor, stabilisers: Stabilisers
    ) -> Tensor:
        if self._overrides("real_estimate"):
            return super().training_estimate(y, h, noise_var, stabilisers)
        variant, table = self._stabilised(stabilisers), self.layer_table(noise_var)[: self.period]
        if self._has_kernel() and fused.covers(variant, table, y, h, noise_var):
            return fused.estimate(variant, table, y, h, noise_var)
        problem = self._problem_of(y, h, noise_var)
        return Layers(variant, problem, Hooks(self)).estimate(table.to(problem.b))

    def layer_outputs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Output]:
        problem = Problem.of(y, h, noise_var, self.constellation)
        layers = Layers(self._stabilised(self.llr_stabilisers), problem, Hooks(self))
        xs = layers.trace(self.layer_table(noise_var)[: self.period])
        for x in self.trace(y, h, noise_var) if self._overrides("real_estimate") else xs:
            yield surrogate.around(self.constellation, x)

    def population_estimate(
        self, parameters: Mapping[str, Tensor], y: Tensor, h: Tensor, noise_var: Tensor
    ) -> Tensor:
        """The kernel and torch both run all members as one batch, through one cycle."""
        with self._shortened(self.period):
            if not self._has_kernel():
                x = self._vectorised(parameters, y, h, noise_var)
            elif self.is_as_declared("native_kernel", CALLS):
                x = self._fused_population(parameters, y, h, noise_var)
            else:
                x = None
            return super().population_estimate(parameters, y, h, noise_var) if x is None else x

    def layer_table(self, like: Tensor) -> Tensor:
        """Return the values as the layers take them: `domains`, and then the rest of `COLUMNS`."""
        return self._values(like).table

    def _fused_population(self, parameters: Mapping[str, Tensor], *inputs: Tensor) -> Tensor | None:
        own = {name.removeprefix("sequences."): stack for name, stack in parameters.items()}
        tables = torch.func.vmap(
            lambda one: torch.func.functional_call(self.sequences, one, inputs[2])[: self.period]
        )(own)
        if self._is_fused(tables := self._widened(tables.detach()), *inputs):
            return fused.estimate(self.variant, tables, *inputs)
        return self._vectorised(parameters, *inputs)

    def _vectorised(self, parameters: Mapping[str, Tensor], *inputs: Tensor) -> Tensor | None:
        """Return None if the members must run in turn, which also names the hook behind a NaN."""
        try:
            x: Tensor = torch.func.vmap(
                lambda one: torch.func.functional_call(self, one, inputs), randomness="same"
            )(dict(parameters))
        except RuntimeError:  # A hook branches on a value, or writes in place.
            return None
        return None if x.isnan().any() else x

    @abstractmethod
    def _overrides(self, *steps: str) -> bool:
        """Tell whether the user has replaced one of these methods."""

    def _has_kernel(self) -> bool:
        is_stock = type(self.variant) is Variant and tuple(self.domains) in (COLUMNS, COLUMNS[:4])
        return is_stock and super()._has_kernel()

    def _is_fused(self, table: Tensor, *inputs: Tensor) -> bool:
        return self._has_kernel() and fused.covers(self.variant, table, *inputs)

    def _takes_any_system(self) -> bool:
        """A hook follows the size of its inputs, unless it has weights or arrays of its own."""
        if self._overrides(*HOOKS) and not self.array_names and not self._tensors():
            return self.takes_any_system and self.is_as_declared("takes_any_system", but=HOOKS)
        return super()._takes_any_system()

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

    def _layer_values(self, like: Tensor) -> Values:
        return Values(self._widened(self.table(like)))

    def _widened(self, table: Tensor) -> Tensor:
        """Widen the table to `COLUMNS`, with the values that turn off what this detector lacks."""
        off = {"gamma": 0.0, "cap": torch.inf, "taper": TRAINING_TAPER}
        extra = table.new_tensor([off[name] for name in COLUMNS[table.shape[-1] :]])
        table = torch.cat([table.clamp_max(LARGEST), extra.expand(*table.shape[:-1], -1)], -1)
        if self.perturbation != "l1" and not self._overrides(*HOOKS):  # The kernel has only ℓ₁.
            name, value = ("tau", LARGEST) if self.perturbation == "l2" else ("beta", 0.0)
            table[..., list(self.domains).index(name)] = value
        return table

    @classmethod
    def _constructed(cls, schedule: Schedule, seed: int, arguments: Mapping[str, Any]) -> Self:
        """The constructor sees only the learned layers, since it may make a network for each."""
        learned, layers = schedule.learned_layers, schedule.layers
        detector = super()._constructed(schedule.at_depth(learned), seed, arguments)
        if learned < layers:
            for name, domain in cls.domains.items():
                values = schedule.values[name]
                detector.sequences[name] = LayerSequence(name, values, domain, layers)
            detector.layers, detector.period, detector._tail_start = layers, layers, learned
            detector._freeze()
        return detector
