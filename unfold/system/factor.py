"""The order in which tree searches decide the entries, and what each decision tells of the rest."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.constellation import Constellation
from unfold.system.linear import Linear


@dataclass(frozen=True)
class Step:
    """Deciding the entry `index`, `[B, 1, 1]`, with an error e moves the estimate by e · `gain`.

    It adds `weight` · e² to ‖Hs − y‖² + Σ loading · (s − prior mean)², with its own loading.
    `unbias` gives its estimate a gain of one, but leaves the natural mean of a prior.
    """

    index: Tensor
    gain: Tensor
    weight: Tensor
    loading: Tensor
    unbias: Tensor


def sorted_steps(linear: Linear) -> Iterator[Step]:
    """Yield the Cholesky factor of the LMMSE error covariance, a column at a time.

    Each step takes the entry with the least variance, given those before it: the V-BLAST order
    (Wolniansky et al., 1998), on real entries.
    """
    assert linear.inverse is not None
    problem, covariance, loads = linear.problem, linear.inverse.detach(), linear.loading.detach()
    size = covariance.shape[-1]
    imaginary = torch.arange(size, device=covariance.device) >= size // problem.axes
    bias = torch.ones_like(loads) + 0.002 * imaginary  # real parts win their ties
    least = 1 / (problem.diagonal.detach() + loads)
    uniform = problem.uniform_loading.detach()
    taken = torch.zeros_like(loads, dtype=torch.bool)
    for _ in range(size):
        left = covariance.diagonal(dim1=1, dim2=2)[:, None]
        index = (left * bias).masked_fill(taken, torch.inf).argmin(-1, keepdim=True)
        column = covariance.take_along_dim(index, 1)
        weight = 1 / left.maximum(least).gather(-1, index)
        gain = (column * weight).masked_fill(taken, 0).scatter(-1, index, 1.0)
        loading = loads.gather(-1, index)
        unbias = 1 / (1 - loading.minimum(uniform.gather(-1, index)) / weight).clamp_min(
            problem.eps
        )
        yield Step(index, gain, weight, loading, unbias)
        covariance, taken = covariance - gain.mT * column, taken.scatter(-1, index, True)


def cancelled(linear: Linear, constellation: Constellation) -> Tensor:
    """Return the MMSE-SIC decision."""
    x = linear.mean.detach()
    for step in sorted_steps(linear):
        centre = x.take_along_dim(step.index, -1)
        x = x + step.gain * (constellation.nearest(centre * step.unbias, step.index) - centre)
    return constellation.nearest(x)
