"""The APSM of a fixed depth in torch: the loop over the layers of `steps.py`, and its output."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.constellation import Constellation
from unfold.detectors.apsm.hooks import Hooks
from unfold.detectors.apsm.signals import clip_signal, finite_signal
from unfold.detectors.apsm.steps import Algorithm1, Plus, Tapered, named_metric
from unfold.llr.candidates import Candidates
from unfold.system.problem import Problem

METRICS = ("identity", "diagonal", "gram")


@dataclass(frozen=True)
class Variant:
    """Names a layer, and how the loop ends. It is what the kernel and the ONNX model are told."""

    constellation: Constellation
    rho_unit: str
    plus: bool = False
    tapered: bool = False
    metric: str = "identity"
    load: float = 0.0
    best_every: int = 0
    tolerance: float | None = None
    signal_clip: float = 0.0

    def step(self, problem: Problem) -> Algorithm1:
        """Return the layer for a batch."""
        if self.plus:
            metric = named_metric(self.metric, problem, self.load)
            return Plus(self.constellation, problem, self.rho_unit, metric)
        return (Tapered if self.tapered else Algorithm1)(self.constellation, problem, self.rho_unit)


class Layers:
    """The layers for one batch."""

    def __init__(self, variant: Variant, problem: Problem, hooks: Hooks | None = None) -> None:
        self.variant, self.problem, self.step = variant, problem, variant.step(problem)
        # A subclass of `Variant` brings a step of its own, which knows no hooks.
        self.step.hooks = hooks if type(variant) is Variant else None
        self.plus = self.step
        self.perturbation_of = self.step.perturbation_of
        self.cost = self.step.cost

    def algorithm_1(self, x: Tensor, values: Tensor) -> Tensor:
        """Return the paper's x′, whichever the variant."""
        return Algorithm1.__call__(self.step, x, x, values)

    def iterates(self, table: Tensor) -> Iterator[tuple[Tensor, bool]]:
        """Yield x₁, x₂, …, each with whether a search among sliced iterates looks at it."""
        variant = self.variant
        x = previous = torch.zeros_like(self.problem.b)
        stopped = torch.zeros_like(self.problem.energy, dtype=torch.bool)
        for n, values in enumerate(table.unbind(), 1):
            number = [n - 1] if self.step.hooks else []
            previous, x = x, self.step(x, previous, values, *number)
            x = clip_signal(x, variant.signal_clip)
            x = finite_signal(x) if self.problem.b.requires_grad else x
            if variant.tolerance is not None:
                x = torch.where(stopped, previous, x)
                stopped = (x - previous).square().sum(-1, keepdim=True) <= variant.tolerance**2
            yield x, n == len(table) or n % max(variant.best_every, 1) == 0

    def outputs(self, table: Tensor, listed: Candidates | None = None) -> Iterator[Tensor]:
        """Yield the output after each layer: the last iterate, or the one with the best slice."""
        best, least = None, torch.full_like(self.problem.energy, torch.inf)
        for x, examined in self.iterates(table):
            if listed is not None and examined:
                listed.add(self.variant.constellation.nearest(x))
            if self.variant.best_every and examined:
                residual, _ = self.problem.residual(self.variant.constellation.nearest(x))
                worse = residual >= least
                best = x if best is None else torch.where(worse, best, x)
                least = torch.where(worse, least, residual)
            yield x if best is None else best

    def last(self, table: Tensor, listed: Candidates | None = None) -> Tensor:
        """Return the output after the last layer."""
        return deque(self.outputs(table, listed), maxlen=1)[0]

    def trace(self, table: Tensor) -> Iterator[Tensor]:
        """Yield the complex estimate after each layer."""
        return map(self.variant.constellation.to_complex, self.outputs(table))

    def estimate(self, table: Tensor) -> Tensor:
        """Return the complex estimate after the last layer."""
        return self.variant.constellation.to_complex(self.last(table))

    def belief(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """Return the real estimate, and −min ‖Hs − y‖² / σ² for each level in each entry.

        The candidates s are the sliced iterates, and all that differ from one in a single entry.
        """
        listed = Candidates(self.problem, self.variant.constellation)
        with torch.no_grad():
            last = self.last(table, listed)
        return last, listed.logits()
