"""What the detectors that stop on a plausible candidate share. `walk.py` has their loop."""

import copy
import itertools
import math
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfold.apsm.sequences import LARGEST, Domain, Given, LayerSequence
from unfold.detectors.apsm import surrogate
from unfold.detectors.apsm.plus import ApsmPlus
from unfold.detectors.apsm.signals import clip_signal
from unfold.detectors.apsm.steps import COLUMNS, Plus, named_metric
from unfold.detectors.base import Output
from unfold.detectors.dispatch import FLOAT64, Values
from unfold.detectors.problem_detector import ProblemDetector
from unfold.detectors.search.walk import Layer, Start, Stop, iterates, walk
from unfold.detectors.unfolded import Sequences, Stabilisers, Unfolded
from unfold.errors import MAX_LAYERS, UnfoldError, check_memory, whole_number
from unfold.llr import stage
from unfold.llr.candidates import Candidates
from unfold.native.call import Kernel
from unfold.system.problem import Problem

TRACE_BYTES = 2**28
EFFORT = Domain(1e-3, 1e3)


@dataclass(frozen=True)
class Parts:
    """For one batch: the start, the cost and the metric of the layers, and the stop's measure."""

    start: Start
    cost: Problem
    metric: str
    statistic: Callable[[Candidates], Tensor]


class Searching(Unfolded, ProblemDetector):
    """APSM-plus layers, `layers` of them in a cycle, whose sliced iterates are polished and kept.

    The output is the best candidate, a constellation point. τ is in half minimum distances, so one
    schedule serves any modulation.

    `effort` multiplies the layers that a candidate is given to be beaten, and
    `max_layers` bounds them. For LLRs, at least `soft_layers` · `effort` layers fill the list.
    A subclass writes `parts`, and lists in `scalar_domains` its single learned numbers.
    `kernel_name` picks the shipped calibration that its LLRs start with.
    """

    any_modulation = True
    domains = ApsmPlus.domains
    _tables = ("sequences", "scalars")
    scalar_domains: ClassVar[Mapping[str, Domain]]
    plain_options: ClassVar[tuple[str, ...]] = ("max_layers", "soft_layers", "effort")
    run_options = ("backend", "effort")
    kernel_name: ClassVar[str] = "search"
    inverse_free: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        """A schedule holds each learned number as an option, which is an attribute."""
        super().__init_subclass__()
        for name in vars(cls).get("scalar_domains", ()):
            setattr(cls, name, property(partial(_scalar, name)))

    def __init__(
        self,
        modulation: str,
        layers: int,
        *,
        max_layers: int = 1000,
        soft_layers: int = 16,
        effort: float = 1,
        backend: str = "auto",
        **values: Any,
    ) -> None:
        given = {name: values.pop(name, None) for name in self.scalar_domains}
        if "cycles" in values:
            raise UnfoldError(f"{self.algorithm} repeats its layers as needed; leave out cycles.")
        super().__init__(modulation, layers, **values)
        self.max_layers = whole_number("max_layers", max_layers, 0, MAX_LAYERS)
        self.effort = EFFORT.check("effort", effort)
        soft_layers = whole_number("soft_layers", soft_layers, 0, MAX_LAYERS)
        self.soft_layers = min(math.ceil(soft_layers * self.effort), MAX_LAYERS)
        self._choose_backend(backend)
        network = stage.shipped("stop" if self.kernel_name == "stop" else "search")
        self.llr_stage = stage.LlrStage(network, self.inverse_free)
        self.scalars = Sequences(
            {
                name: LayerSequence(name, _single(name, given[name], domain), domain, 1)
                for name, domain in self.scalar_domains.items()
            }
        )
        self._freeze()

    @abstractmethod
    def parts(self, problem: Problem, scalars: Mapping[str, Tensor]) -> Parts:
        """Return the pieces of the walk."""

    def level_logits(self, problem: Problem) -> tuple[Tensor, Tensor]:
        found = Candidates(problem, self.constellation)
        with torch.no_grad():
            deque(self._walk(found), maxlen=0)
        found.add(found.best)
        return found.best, found.logits()

    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        return Searching.extrinsic_llrs(self, y, h, noise_var, None)

    def extrinsic_llrs(
        self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor | None
    ) -> Tensor:
        llr = super().extrinsic_llrs(y, h, noise_var, prior)
        return surrogate.with_gradient(self, llr, y, h, noise_var)

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        x = super().estimate(y, h, noise_var)
        self._check_decisions(y, h, noise_var, x)
        return x

    def real_estimate(self, problem: Problem) -> Tensor:
        return self._counted(problem)[0]

    def counted(self, y: Tensor, h: Tensor, noise_var: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        steps = ("forward", "estimate", "real_estimate")
        if any(getattr(type(self), name) is not getattr(Searching, name) for name in steps):
            return super().counted(y, h, noise_var)
        if kernel := self._serving_kernel(y, h, noise_var):
            counts = torch.empty(*y.shape[:2], 2, dtype=torch.int32)
            x = kernel.run(y, h, noise_var, counts=counts)
        else:
            real, counts = self._counted(self._problem_of(y, h, noise_var))
            x = self.constellation.to_complex(real)
        return x, {"layers": counts[..., 0], "restarts": counts[..., 1]}

    def population_counted(
        self, parameters: Mapping[str, Tensor], y: Tensor, h: Tensor, noise_var: Tensor
    ) -> tuple[Tensor, dict[str, Tensor]]:
        member, outcomes = copy.deepcopy(self).requires_grad_(False), []
        for values in zip(*parameters.values(), strict=True):
            for name, value in zip(parameters, values, strict=True):
                member.get_parameter(name).copy_(value)
            member._frozen_values = member._layer_values(FLOAT64)
            outcomes.append(member.counted(y, h, noise_var))
        xs, counts = zip(*outcomes, strict=True)
        return torch.stack(xs), {
            name: torch.stack([each[name] for each in counts]) for name in counts[0]
        }

    def untrained(self, layers: int) -> "Searching":
        return self.at_start()

    def trace(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Tensor]:
        """Yield the best candidate after each layer, until the last vector has stopped."""
        y, h, noise_var = self._precise(y, h, noise_var)
        if kernel := self._serving_kernel(y, h, noise_var):
            return _native_trace(kernel, self.max_layers, y, h, noise_var)
        found = Candidates(self._problem_of(y, h, noise_var), self.constellation, listing=False)
        bests = [found.best for _ in self._walk(found)] or [found.best]
        return map(self.constellation.to_complex, bests)

    def training_estimate(
        self, y: Tensor, h: Tensor, noise_var: Tensor, stabilisers: Stabilisers
    ) -> Tensor:
        """Return the iterate after one cycle. The stop's numbers get a gradient of zero."""
        return deque(self._cycle(y, h, noise_var, stabilisers), maxlen=1)[0]

    def layer_outputs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Output]:
        for x in self._cycle(y, h, noise_var, self.llr_stabilisers):
            yield surrogate.around(self.constellation, x)

    def kernel_settings(self, *, for_llrs: bool = False) -> dict[str, float]:
        """Return the numbers of the stop and the start."""
        least = min(self.soft_layers, self.max_layers) if for_llrs else 0
        depths = {"gate": -1e30, "depth": self.max_layers, "least_depth": least}
        return depths | {**self._values(FLOAT64).scalars}

    def _check_decisions(self, y: Tensor, h: Tensor, noise_var: Tensor, x: Tensor) -> None:
        """Warn of a call for which the stop was not made."""

    def _search_kernel(self, name: str, like: Tensor, *, for_llrs: bool) -> Kernel | None:
        if self.llr_stage.inverse_free != (name == "stop"):
            return None
        table = self._table(like).detach()
        return self._kernel_named(name, like, table, **self.kernel_settings(for_llrs=for_llrs))

    def _cycle(
        self, y: Tensor, h: Tensor, noise_var: Tensor, stabilisers: Stabilisers
    ) -> Iterator[Tensor]:
        problem, scalars = Problem.of(y, h, noise_var, self.constellation), self._scalars(noise_var)
        parts = self.parts(problem, scalars)
        layer = self._layer(parts, stabilisers.signal_clip)
        steps = iterates(parts.start.first, layer, self._table(noise_var))
        for x in itertools.islice(steps, self.layers):
            yield self.constellation.to_complex(x + 0 * sum(scalars.values()))

    def _scalars(self, like: Tensor) -> dict[str, Tensor]:
        """Return the numbers with `effort` in them: ln(1 + n) becomes ln((1 + n) / effort)."""
        scalars = dict(zip(self.scalars, self.scalars(like)[0], strict=True))
        shift = scalars["slope"] * math.log(self.effort)
        for name in scalars.keys() & {"offset", "gate"}:
            domain = self.scalar_domains[name]
            scalars[name] = (scalars[name] - shift).clamp(domain.low, domain.high)
        return scalars

    def _layer_values(self, like: Tensor) -> Values:
        scalars = {name: float(x.detach()) for name, x in self._scalars(FLOAT64).items()}
        return Values(self.table(like).clamp_max(LARGEST), None, scalars)

    def _table(self, like: Tensor) -> Tensor:
        units = [self.constellation.half_distance if name == "tau" else 1 for name in COLUMNS]
        return self._values(like).table * like.new_tensor(units)

    def _layer(self, parts: Parts, signal_clip: float = 0) -> Layer:
        plus = Plus(self.constellation, parts.cost, "noise", named_metric(parts.metric, parts.cost))
        return lambda *state: clip_signal(plus(*state), signal_clip)

    def _walk(self, found: Candidates, parts: Parts | None = None) -> Iterator[Tensor]:
        parts = parts or self.parts(found.problem, self._scalars(found.best))
        fields = self.kernel_settings(for_llrs=found.listing)
        thresholds = fields["gate"], fields["offset"], fields["slope"]
        stop = Stop(parts.statistic, *thresholds, int(fields["least_depth"]), self.max_layers)
        return walk(parts.start, self._layer(parts), self._table(found.best), found, stop)

    @torch.no_grad()
    def _counted(self, problem: Problem) -> tuple[Tensor, Tensor]:
        found = Candidates(problem, self.constellation, listing=False)
        parts = self.parts(problem, self._scalars(problem.b))
        layers = sum(self._walk(found, parts), torch.zeros_like(parts.start.restarts))
        return problem.propagate_nan(found.best), torch.cat([layers, parts.start.restarts], -1)


def _native_trace(kernel: Kernel, most: int, *inputs: Tensor) -> Iterator[Tensor]:
    """The kernel writes only the layers that a vector runs, so most pages stay untouched."""
    y, h, _ = inputs
    size = max(1, TRACE_BYTES // (max(most, 1) * y.shape[1] * h.shape[2] * y.element_size()))
    parts = []
    for part in zip(*(each.split(size) for each in inputs), strict=True):
        shape = (*part[0].shape[:2], h.shape[2])
        check_memory(
            "The iterates", most * math.prod(shape) * y.element_size(), "Lower max_layers."
        )
        trace = y.new_empty(max(most, 1), *shape)
        counts = torch.empty(*shape[:2], 2, dtype=torch.int32)
        x, layers = kernel.run(*part, trace=trace, counts=counts), counts[..., :1]
        parts.append((trace[: max(int(layers.max()), 1)].clone(), layers, x))
    for n in range(max(len(trace) for trace, _, _ in parts)):
        yield torch.cat(
            [trace[min(n, len(trace) - 1)].where(n < ran, x) for trace, ran, x in parts]
        )


def _scalar(name: str, detector: Searching) -> float:
    return detector._values(FLOAT64).scalars[name]


def _single(name: str, given: Any, domain: Domain) -> Given:
    return given if isinstance(given, Mapping) else [domain.check(name, given)]
