"""Projections onto closed convex sets. Any other function of x serves as well."""

import torch
from torch import Tensor


def box(x: Tensor, bound: Tensor | float) -> Tensor:
    """Project onto {x : |xₖ| ≤ bound}."""
    return x.clamp(-bound, bound)  # type: ignore[arg-type]  # both bounds have the same type


def ball(x: Tensor, radius: float) -> Tensor:
    """Project onto {x : ‖x‖ ≤ radius}."""
    norm: Tensor = torch.linalg.vector_norm(x, dim=-1, keepdim=True)
    return x * (radius / norm.clamp_min(radius))
