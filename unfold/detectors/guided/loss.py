"""The loss that teaches the guided search to keep the true path alive."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfold.system.linear import Linear
from unfold.system.problem import Problem
from unfold.system.tree import k_best

if TYPE_CHECKING:
    from unfold.detectors.guided.detector import ApsmGuided

PATHS = 8  # fewer than in use, so that the true path is often in danger
LAYERS_WEIGHT = 2


def survival(output: Any, batch: Any, detector: "ApsmGuided") -> Tensor:
    """Return log(1 + softplus(the greatest g)), plus twice the layers' bit cross-entropy.

    At each depth, g is the true path's partial cost less that of the last survivor, in nats. The
    search has no gradient, so both costs are worked out again.
    """
    return searched(batch, detector)[0]


def searched(batch: Any, detector: "ApsmGuided") -> tuple[Tensor, Linear]:
    """Return that loss, and the look-ahead that the layers chose."""
    constellation, y, h = detector.constellation, batch.y.cdouble(), batch.h.cdouble()
    shared = Problem.of(y, h, batch.noise_var.double(), constellation)
    _, ahead, layers = detector.gaussians(shared, always=True)
    found = k_best(ahead, constellation, PATHS)
    sent = constellation.to_real(batch.s).flatten(0, 1)[:, None].double()
    costs = partial_costs(ahead, found.order, torch.cat([sent, found.worst[:, 0]], 1))
    g = costs[:, 0] - costs[:, 1:].diagonal(dim1=1, dim2=2)
    greatest = (2 * g).masked_fill(found.gaps[:, 0].isinf(), -1e4).logsumexp(-1) / 2
    llr, bits = constellation.llr(layers.logits(constellation)), constellation.to_bits(batch.s)
    entropy = softplus(torch.where(bits.view_as(llr), -llr, llr)).mean() / math.log(2)
    return (softplus(greatest).log1p().mean() + LAYERS_WEIGHT * entropy).float(), ahead


def partial_costs(ahead: Linear, order: Tensor, paths: Tensor) -> Tensor:
    """Return the cost of `[B, P, D]` paths after each depth, in nats, by one triangular solve."""
    assert ahead.inverse is not None
    covariance = ahead.inverse.take_along_dim(order, 2).take_along_dim(order.mT, 1)
    root = torch.linalg.cholesky_ex(covariance).L
    s, mean, loading, natural_mean = (
        x.take_along_dim(order, 2) for x in (paths, ahead.mean, ahead.loading, ahead.natural_mean)
    )
    errors = torch.linalg.solve_triangular(root, (s - mean).mT, upper=False).mT
    costs: Tensor = errors.square() + s * (2 * natural_mean - loading * s)
    return costs.cumsum(-1) / (2 * ahead.problem.noise)
