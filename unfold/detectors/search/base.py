"""What the detectors that stop on a plausible candidate share. `walk.py` has their loop."""

import copy
import itertools
import math
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfold.apsm.sequences import LARGEST, Domain, Given, LayerSequence
from unfold.detectors.apsm import surrogate
from unfold.detectors.apsm.layers import COLUMNS
from unfold.detectors.apsm.plus import ApsmPlus
from unfold.detectors.apsm.signals import clip_signal
from unfold.detectors.apsm.steps import Plus, named_metric
from unfold.detectors.base import Output
from unfold.detectors.problem_detector import ProblemDetector
from unfold.detectors.search.walk import Layer, Start, Stop, iterates, walk
from unfold.detectors.unfolded import Sequences, Stabilisers, Unfolded
from unfold.errors import MAX_LAYERS, UnfoldError, check_memory, whole_number
from unfold.llr import stage
from unfold.llr.candidates import Candidates
from unfold.native import library
from unfold.native.call import Kernel
from unfold.system.precision import precise_enough
from unfold.system.problem import Problem

TRACE_BYTES = 2**28
EFFORT = Domain(1e-3, 1e3)


@dataclass(frozen=True)
class Parts:
    """For one batch: the start, the cost and the metric of the layers, and the stop's measure."""

    start: Start
    cost: Problem
    metric: str
    surprise: Callable[[Candidates], Tensor]


class Searching(Unfolded, ProblemDetector):
    """APSM-plus layers, `layers` of them in a cycle, whose sliced iterates are polished and kept.

    The output is the best candidate, a constellation point. τ is in margins, so one schedule serves
    any modulation. `effort` multiplies the layers that a candidate is given to be beaten, and
    `max_layers` bounds them. For LLRs, at least `soft_layers` · `effort` layers fill the list.
    A subclass writes `parts`, and lists in `scalar_domains` its single learned numbers.
    """

    any_modulation = True
    domains = ApsmPlus.domains
    _tables = ("sequences", "scalars")
    scalar_domains: ClassVar[Mapping[str, Domain]]
    kernel_name: ClassVar[str]
    inverse_free: ClassVar[bool] = False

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
        self.backend = library.resolve(backend)
        self.llr_stage = stage.LlrStage(stage.shipped(self.kernel_name), self.inverse_free)
        self.scalars = Sequences(
            {
                name: LayerSequence(name, _single(name, given[name], domain), domain, 1)
                for name, domain in self.scalar_domains.items()
            }
        )
        self._frozen: tuple[Tensor, dict[str, float]] | None = None
        if not list(self.parameters()):  # building them takes longer than detecting one vector
            self._frozen = self._values()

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

    def real_estimate(self, problem: Problem) -> Tensor:
        return self._counted(problem)[0]

    def counted(self, y: Tensor, h: Tensor, noise_var: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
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
            member._frozen = member._values()
            outcomes.append(member.counted(y, h, noise_var))
        xs, counts = zip(*outcomes, strict=True)
        return torch.stack(xs), {
            name: torch.stack([each[name] for each in counts]) for name in counts[0]
        }

    def untrained(self, layers: int) -> "Searching":
        return self.at_start()

    def trace(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Tensor]:
        """Yield the best candidate after each layer, until the last vector has stopped."""
        y, h, noise_var = precise_enough(y, h, noise_var, inverse_free=self.inverse_free)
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

    def __getattr__(self, name: str) -> Any:
        """A schedule holds each learned number as an option."""
        return self._settings()[name] if name in self.scalar_domains else super().__getattr__(name)

    def kernel_settings(self, *, for_llrs: bool = False) -> dict[str, float]:
        """Return the numbers of the stop and the start."""
        least = min(self.soft_layers, self.max_layers) if for_llrs else 0
        return {"gate": -1e30, "depth": self.max_layers, "least_depth": least} | self._settings()

    def native_kernel(self, like: Tensor, *, for_llrs: bool = False) -> Kernel:
        table = (self._frozen or self._values())[0].to(like) * self._units(like)
        settings = self.kernel_settings(for_llrs=for_llrs)
        return self._kernel_named(self.kernel_name, like, table, **settings)

    def _cycle(
        self, y: Tensor, h: Tensor, noise_var: Tensor, stabilisers: Stabilisers
    ) -> Iterator[Tensor]:
        problem, scalars = Problem.of(y, h, noise_var, self.constellation), self._scalars(noise_var)
        parts = self.parts(problem, scalars)
        layer = self._layer(parts, stabilisers.signal_clip)
        steps = iterates(parts.start.first, layer, self._table(noise_var))
        for x in itertools.islice(steps, self.layers):
            yield self.constellation.to_complex(x + 0 * sum(scalars.values()))

    def _forget_values(self) -> None:
        self._frozen = None

    def _scalars(self, like: Tensor) -> dict[str, Tensor]:
        """Return the numbers with `effort` in them: ln(1 + n) becomes ln((1 + n) / effort)."""
        scalars = dict(zip(self.scalars, self.scalars(like)[0], strict=True))
        shift = scalars["slope"] * math.log(self.effort)
        for name in scalars.keys() & {"offset", "gate"}:
            domain = self.scalar_domains[name]
            scalars[name] = (scalars[name] - shift).clamp(domain.low, domain.high)
        return scalars

    def _settings(self) -> dict[str, float]:
        return (self._frozen or self._values())[1]

    @torch.no_grad()
    def _values(self) -> tuple[Tensor, dict[str, float]]:
        like = torch.empty(0, dtype=torch.float64)
        return self.table(like).clamp_max(LARGEST), {
            name: float(x) for name, x in self._scalars(like).items()
        }

    def _table(self, like: Tensor) -> Tensor:
        return self.table(like).clamp_max(LARGEST) * self._units(like)

    def _units(self, like: Tensor) -> Tensor:
        return like.new_tensor(
            [self.constellation.margin if name == "tau" else 1 for name in COLUMNS]
        )

    def _layer(self, parts: Parts, signal_clip: float = 0) -> Layer:
        plus = Plus(self.constellation, parts.cost, "noise", named_metric(parts.metric, parts.cost))
        return lambda *state: clip_signal(plus(*state), signal_clip)

    def _walk(self, found: Candidates, parts: Parts | None = None) -> Iterator[Tensor]:
        parts = parts or self.parts(found.problem, self._scalars(found.best))
        fields = self.kernel_settings(for_llrs=found.listing)
        thresholds = fields["gate"], fields["offset"], fields["slope"]
        stop = Stop(parts.surprise, *thresholds, int(fields["least_depth"]), self.max_layers)
        return walk(parts.start, self._layer(parts), self._table(found.best), found, stop)

    @torch.no_grad()
    def _counted(self, problem: Problem) -> tuple[Tensor, Tensor]:
        found = Candidates(problem, self.constellation, listing=False)
        parts = self.parts(problem, self._scalars(problem.b))
        layers = sum(self._walk(found, parts), torch.zeros_like(parts.start.restarts))
        return problem.spoilt(found.best), torch.cat([layers, parts.start.restarts], -1)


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
        trace, counts = (
            y.new_empty(max(most, 1), *shape),
            torch.empty(*shape[:2], 2, dtype=torch.int32),
        )
        x, layers = kernel.run(*part, trace=trace, counts=counts), counts[..., :1]
        parts.append((trace[: max(int(layers.max()), 1)].clone(), layers, x))
    for n in range(max(len(trace) for trace, _, _ in parts)):
        yield torch.cat(
            [trace[min(n, len(trace) - 1)].where(n < ran, x) for trace, ran, x in parts]
        )


def _single(name: str, given: Any, domain: Domain) -> Given:
    return given if isinstance(given, Mapping) else [domain.check(name, given)]
