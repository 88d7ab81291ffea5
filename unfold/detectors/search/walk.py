"""A detector that walks from candidate to candidate: a start, a layer, a search and a stop."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.llr.candidates import Candidates

Layer = Callable[[Tensor, Tensor, Tensor], Tensor]
"""Maps x, the x before it, and the layer's values to the next x."""


class Start:
    """Offers candidates from outside the layers. This one has only `first`, its origin."""

    def __init__(self, first: Tensor) -> None:
        self.first = first
        self.restarts = torch.zeros_like(first[..., :1], dtype=torch.int32)

    def restart(self, search: Candidates, active: Tensor) -> None:
        """Offer more candidates to the vectors that are still active."""

    def origin(self, search: Candidates) -> Tensor:
        """Return x₀, the iterate from which the layers start."""
        return self.first


@dataclass(frozen=True)
class Stop:
    """A vector stops at the first layer n with statistic ≤ `offset` + `slope` · ln(1 + n).

    The stop `statistic` grows with the chance that a better candidate
    exists. The rising threshold gives an unlikely candidate more layers, and gives up on hopeless
    vectors. `gate` is the threshold for the first candidate.
    """

    statistic: Callable[[Candidates], Tensor]
    gate: float
    offset: float
    slope: float
    least: int
    most: int

    def due(self, found: Candidates) -> Tensor:
        """Return the layer at which each vector stops, unless it finds a better candidate."""
        power = (self.statistic(found).detach() - self.offset) / self.slope
        return (power.clamp(-1, 30).exp() - 1).clamp(self.least, self.most)


def iterates(start: Tensor, layer: Layer, table: Tensor) -> Iterator[Tensor]:
    """Yield x₁, x₂, … without end, with the rows of `table` in a cycle."""
    x = previous = start
    for values in itertools.cycle(table.unbind()):
        previous, x = x, layer(x, previous, values)
        yield x


def walk(
    start: Start, layer: Layer, table: Tensor, search: Candidates, stop: Stop
) -> Iterator[Tensor]:
    """Examine each sliced iterate, and restart before each cycle. Yield who ran each layer."""
    nearest = search.constellation.nearest
    search.examine(nearest(start.first))
    active = (stop.statistic(search) > stop.gate) | (stop.least > 0)
    start.restart(search, active)
    active = active & (stop.due(search) > 0)
    steps = iterates(start.origin(search), layer, table)
    for n in itertools.count(1):
        if not (ran := active).any():
            return
        with torch.no_grad():
            x = next(steps)
        search.examine(nearest(x), active)
        active = active & (n < stop.due(search))
        if n % len(table) == 0:
            start.restart(search, active)
            active = active & (n < stop.due(search))
        yield ran
