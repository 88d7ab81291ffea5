"""The best of the candidates that a detector examines, and the list behind its soft output."""

import torch
from torch import Tensor

from unfold.constellation import Constellation
from unfold.system.problem import Problem


class Candidates:
    """A candidate's cost is ‖Hs − y‖² − σ² log P(s). With it come all that differ in one entry."""

    def __init__(
        self, problem: Problem, constellation: Constellation, *, listing: bool = True
    ) -> None:
        self.problem = problem
        self.constellation = constellation
        self.listing = listing  # whether the soft output is wanted
        self.best = torch.zeros_like(problem.b)
        self.least = torch.full_like(problem.energy, torch.inf)
        self.costs = self.least[..., None]

    def add(self, s: Tensor, active: Tensor | None = None) -> Tensor:
        """List s, and return its cost with entry i moved to level l, `[B, V, D, levels]`."""
        problem = self.problem
        residual, q = problem.residual(s)
        move = self.constellation.levels(s) - s[..., None]
        costs = residual[..., None] + move * (2 * q[..., None] + move * problem.diagonal[..., None])
        if problem.prior is not None:
            charge = -2 * problem.noise[..., None] * problem.prior.logits
            own = (charge * (move.abs() < self.constellation.margin)).sum(-1, keepdim=True)
            costs = costs + charge - own + own.sum(-2, keepdim=True)
        costs = costs if active is None else costs.masked_fill(~active[..., None], torch.inf)
        self.costs = torch.minimum(self.costs, costs)
        return costs

    def examine(self, s: Tensor, active: Tensor | None = None) -> None:
        """List s, polish it by the best move of one entry, and keep that if it is the best."""
        cost, at = self.add(s, active).detach().flatten(-2).min(-1, keepdim=True)
        size = self.constellation.size
        polished = s.scatter(-1, at // size, self.constellation.level((at % size).to(s.dtype)))
        # The same candidate, reached in another way, differs by rounding.
        better = cost < self.least - 4 * self.problem.eps * self.problem.energy
        self.best = torch.where(better, polished, self.best)
        self.least = torch.where(better, cost, self.least)

    def logits(self) -> Tensor:
        """Return the greatest log-probability in the list with each level in each entry."""
        return self.costs / (-2 * self.problem.noise[..., None])
