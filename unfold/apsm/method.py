"""The APSM with bounded perturbations (Fink, Cavalcante and Stańczak, arXiv:2203.01116).

Points are the last axis of a tensor; any axes before it are a batch.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

Cost = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps x to Θ(x) ≥ 0, with a last axis of one, and to a subgradient Θ′(x)."""

Map = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Iteration:
    """One step, x' = P(z − μ Θ(z) Θ′(z) / ‖Θ′(z)‖²) with z = x + β v(x). It is called with x.

    The sequence converges if every μ lies in [ε, 2 − ε], the β are summable, v is bounded, and
    the zero sets of all but finitely many costs share an interior point with the projection's set.

    Args:
        cost: maps z, `[..., D]`, to Θ(z) ≥ 0, `[..., 1]`, and a subgradient Θ′(z), `[..., D]`.
        project: P, the projection onto a closed convex set.
        mu: the relaxation μ, a number in (0, 2).
        perturbation: v, which maps x to a direction, `[..., D]`; None is no perturbation.
        beta: its weight β, a number from 0 up.
    """

    cost: Cost
    project: Map
    mu: Tensor | float = 1.0
    perturbation: Map | None = None
    beta: Tensor | float = 1.0

    def __call__(self, x: Tensor) -> Tensor:
        z = x if self.perturbation is None else x + self.beta * self.perturbation(x)
        theta, g = self.cost(z)
        length = polyak_length(theta, (g * g).sum(-1, keepdim=True))
        return self.project(torch.addcmul(z, self.mu * length, g, value=-1))


def polyak_length(theta: Tensor, g_squared: Tensor) -> Tensor:
    """Return Θ / ‖g‖², or zero where ‖g‖ is below the rounding error of a problem of scale one."""
    flat = g_squared <= torch.finfo(g_squared.dtype).eps ** 2
    return theta / g_squared.masked_fill(flat, torch.inf)


def iterate(x: Tensor, iterations: Iterable[Iteration]) -> Iterator[Tensor]:
    """Yield x₁, x₂, … The iterations may arrive one by one, as in a filter.

    Args:
        x: the start x₀, real `[..., D]`.
        iterations: an `Iteration` for each step.
    """
    for iteration in iterations:
        x = iteration(x)
        yield x
