"""K-best tree search (Guo and Nilsson, IEEE JSAC, 2006), with any Gaussian look-ahead."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.constellation import Constellation
from unfold.errors import check_memory
from unfold.system.factor import sorted_steps
from unfold.system.linear import Linear

NO_PATH = 1e15  # a cost above this belongs to a level that the entry lacks


@dataclass(frozen=True)
class Survivors:
    """The `paths`, `[B, V, P, D]`, best first, and which of them `exist`, `[B, V, P]`.

    For each depth: `order`, `[B, 1, D]`, is the entry that was decided, and `weights` that of its
    squared error. `worst`, `[B, V, D, D]`, is the last survivor. `gaps`, `[B, V, D]`, is how far it
    lay behind the first, in nats, or infinity if there was room for more.
    """

    paths: Tensor
    exist: Tensor
    order: Tensor
    weights: Tensor
    worst: Tensor
    gaps: Tensor


@torch.no_grad()
def k_best(linear: Linear, constellation: Constellation, k: int) -> Survivors:
    """Keep the `k` best of all children at each real entry.

    A partial path is ranked as if the undecided entries had the Gaussian of `linear`. Each step
    takes that Gaussian out of the cost again, so a whole path costs ‖Hs − y‖² up to a constant,
    less the log of any prior.
    """
    problem, levels = linear.problem, constellation.levels(linear.mean)
    size = (4 * k + problem.b.shape[-1]) * problem.b.numel() * problem.b.element_size()
    check_memory("The paths", size, "Use a smaller batch or fewer paths.")
    x, cost = linear.mean[:, :, None], torch.zeros_like(problem.energy)
    steps = list(sorted_steps(linear))
    invalid_levels = constellation.invalid_levels(levels)
    worst = []
    gaps = []
    for step in steps:
        index = step.index[..., None]
        natural_mean = linear.natural_mean.gather(-1, step.index)[..., None]
        error = levels - x.take_along_dim(index, -1)
        children = cost[..., None] + step.weight[..., None] * error.square()
        children += levels * (2 * natural_mean - step.loading[..., None] * levels)
        if problem.prior is not None:
            children -= (
                2 * problem.noise[..., None] * problem.prior.logits.take_along_dim(index, -2)
            )
        if invalid_levels is not None:
            children -= invalid_levels[step.index]
        cost, kept = children.flatten(2).topk(min(k, children[0, 0].numel()), largest=False)
        cost = cost - cost[..., :1]
        x = x.take_along_dim(kept[..., None] // len(levels), 2)
        x = x + step.gain[:, None] * error.flatten(2).gather(2, kept)[..., None]
        full = (cost[..., -1:] < NO_PATH) & (cost.shape[-1] == k)
        gaps.append((cost[..., -1:] / (2 * problem.noise)).masked_fill(~full, torch.inf))
        worst.append(x[:, :, -1])
    order, weights = (
        torch.cat(x, -1) for x in zip(*((s.index, s.weight) for s in steps), strict=True)
    )
    paths, exist = constellation.nearest(x), ~(cost >= NO_PATH)
    return Survivors(paths, exist, order, weights, torch.stack(worst, 2), torch.cat(gaps, -1))
