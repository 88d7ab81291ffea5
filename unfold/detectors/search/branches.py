"""The start of the search detector: a best-first tree search over the sorted factor."""

import torch
from torch import Tensor

from unfold.constellation import Constellation
from unfold.detectors.search.walk import Start
from unfold.llr.candidates import Candidates
from unfold.system.factor import sorted_steps
from unfold.system.linear import Linear

COUNT = 16  # paths in a round; the kernel runs them side by side


class Branches(Start):
    """A path is a whole run of the cancellation. At a node it takes the second nearest level.

    A node's metric is that of its path up to there, plus what the later steps should add if the
    node is wrong: σ²/2 · ln(1 + `tail` · weight · 4a²/σ²) each. A round runs the paths of the nodes
    with the least metrics, and each new path offers a node at every later step.
    """

    def __init__(
        self, linear: Linear, constellation: Constellation, tail: Tensor, rounds: int
    ) -> None:
        self.linear, self.constellation, self.rounds = linear, constellation, rounds
        self.steps, self.noise = list(sorted_steps(linear)), linear.problem.noise.detach()
        weights = torch.cat([step.weight for step in self.steps], -1)
        terms = (
            self.noise * (tail * weights * 2 * constellation.half_distance**2 / self.noise).log1p()
        )
        self.tails = terms.sum(-1, keepdim=True) - terms.cumsum(-1)
        self.nodes = torch.zeros_like(linear.mean, dtype=torch.bool)[:, :, None]
        paths, _, self.metrics, far = self._descend(self.nodes)
        # No path takes a third nearest level, so such a node is left to the layers.
        self.beyond = far.amin(-1)
        super().__init__(paths[:, :, 0])

    def untried(self) -> Tensor:
        """Return the least metric of a node that has not been tried, in noise variances."""
        return self.metrics.flatten(2).amin(-1, keepdim=True).minimum(self.beyond) / (
            2 * self.noise
        )

    def origin(self, search: Candidates) -> Tensor:
        return search.best

    def restart(self, search: Candidates, active: Tensor) -> None:
        if not self.rounds or not active.any():
            return
        self.rounds, size = self.rounds - 1, len(self.steps)
        metrics, at = self.metrics.flatten(2).topk(
            min(COUNT, self.metrics[0, 0].numel()), largest=False
        )
        exists, step = metrics.isfinite() & active, at[..., None] % size
        nodes = self.nodes.take_along_dim(at[..., None] // size, 2).scatter(-1, step, True)
        paths, costs, offers, _ = self._descend(nodes)
        later = exists[..., None] & (torch.arange(size, device=at.device) > step)
        left = self.metrics.flatten(2).scatter_(-1, at, torch.inf).view_as(self.metrics)
        self.metrics = torch.cat([left, offers.masked_fill(~later, torch.inf)], 2)
        self.nodes = torch.cat([self.nodes, nodes], 2)
        self.restarts += exists[..., :1]
        best = costs.masked_fill(~exists, torch.inf).argmin(-1)[..., None, None]
        search.examine(paths.take_along_dim(best, 2)[:, :, 0], exists[..., :1])
        for n in range(exists.shape[-1] if search.listing else 0):
            search.add(paths[:, :, n], exists[..., n, None])

    @torch.no_grad()
    def _descend(self, nodes: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the paths, their costs, and the metrics of the second and third levels."""
        constellation = self.constellation
        prior_mean = self.linear.natural_mean / self.linear.loading
        spacing = 2 * constellation.half_distance
        x = self.linear.mean[:, :, None].expand(nodes.shape)
        metric = cost = torch.zeros_like(x[..., 0])
        second, third = [], []
        for t, step in enumerate(self.steps):
            centre = x.take_along_dim(step.index[..., None], -1)[..., 0]
            nearest = constellation.nearest(point := centre * step.unbias, step.index)
            edge = (
                torch.zeros_like(step.weight) + constellation.outermost(x, step.index) - spacing / 2
            )
            other = torch.where(
                point.clamp(-edge, edge) < nearest, nearest - spacing, nearest + spacing
            )
            error = (level := torch.where(nodes[..., t], other, nearest)) - centre
            before = metric + self.tails[..., t, None]
            second.append(before + step.weight * (other - centre).square())
            far = before + step.weight * (error.abs() + spacing).square()
            third.append(far.masked_fill(edge < spacing / 2, torch.inf))  # two levels have no third
            added, away = step.weight * error.square(), level - prior_mean.gather(-1, step.index)
            metric, cost = metric + added, cost + added - step.loading * away.square()
            x = x + step.gain[:, None] * error[..., None]
        return constellation.nearest(x), cost, torch.stack(second, -1), torch.stack(third, -1)
