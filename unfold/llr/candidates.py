"""The best of the candidates that a detector examines, and the list behind its soft output."""

import torch
from torch import Tensor

from unfold.constellation import Constellation
from unfold.system.problem import Problem


class Candidates:
    """A candidate's cost is ‖Hs − y‖² − σ² log P(s). With it come all that differ in one entry.

    Only the final list is differentiated: for each level of each entry, the candidate that won.
    """

    def __init__(
        self, problem: Problem, constellation: Constellation, *, listing: bool = True
    ) -> None:
        self.problem = problem
        self.constellation = constellation
        self.listing = listing  # whether the soft output is wanted
        self.best = torch.zeros_like(problem.b)
        self.least = torch.full_like(problem.energy, torch.inf)
        self.costs = self.least[..., None]
        inputs = [problem.b, problem.noise, *([problem.prior.llr] if problem.prior else [])]
        self._tracking = (
            listing and torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
        )
        self._invalid_levels = constellation.invalid_levels(problem.b)
        self._listed: list[Tensor] = []  # the indices of the levels of each candidate
        self._winners = torch.zeros_like(self.costs, dtype=torch.long)

    @torch.no_grad()
    def add(self, s: Tensor, active: Tensor | None = None) -> Tensor:
        """List s, and return its cost with entry i moved to level l, `[B, V, D, levels]`."""
        problem = self.problem
        residual, q = problem.residual(s)
        move = self.constellation.levels(s) - s[..., None]
        costs = residual[..., None] + move * (2 * q[..., None] + move * problem.diagonal[..., None])
        if problem.prior is not None:
            charge = -2 * problem.noise[..., None] * problem.prior.logits
            own = (charge * (move.abs() < self.constellation.half_distance)).sum(-1, keepdim=True)
            costs = costs + charge - own + own.sum(-2, keepdim=True)
        costs = costs if active is None else costs.masked_fill(~active[..., None], torch.inf)
        if self._tracking:
            self._winners = torch.where(costs < self.costs, len(self._listed), self._winners)
            self._listed.append(self.constellation.index(s).nan_to_num().to(torch.uint8))
        self.costs = torch.minimum(self.costs, costs)
        return costs if self._invalid_levels is None else costs - self._invalid_levels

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
        costs = self.costs
        if self._tracking:
            again = self._costs_of_winners()
            costs = costs.detach() + (again - again.detach())
        return costs / (-2 * self.problem.noise[..., None])

    def _costs_of_winners(self) -> Tensor:
        problem, (entries, size) = self.problem, self.costs.shape[-2:]
        listed = torch.stack(self._listed, 2)
        index = listed.take_along_dim(self._winners.flatten(2)[..., None], 2)
        # Each winner has its own entry moved to its own level. `index` is [B, V, D · levels, D].
        at = torch.arange(entries * size, device=index.device)[:, None]
        index = torch.where(at // size == at[:entries, 0], at % size, index)
        s = self.constellation.level(index.to(problem.b.dtype))
        products = (s.flatten(1, 2) @ problem.gram).view_as(s)
        costs = problem.energy + (s * (products - 2 * problem.b[:, :, None])).sum(-1)
        if problem.prior is not None:
            charge = problem.prior.logits.gather(-1, index.mT).sum(-2)
            costs = costs - 2 * problem.noise * charge
        return costs.view_as(self.costs)
