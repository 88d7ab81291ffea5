"""Identities that tame the backward signal of a chaotic iteration."""

from typing import Any

import torch
from torch import Tensor


def clip_signal(x: Tensor, ratio: float) -> Tensor:
    """Return x. Going back, cut each vector's gradient to `ratio` mean norms, unless that is 0."""
    clipped: Tensor = _ClipSignal.apply(x, ratio) if ratio else x  # type: ignore[no-untyped-call]
    return clipped


def finite_signal(x: Tensor) -> Tensor:
    """Return x. Going back, bound the gradient for y or h, which chaos grows past any float."""
    bounded: Tensor = _FiniteSignal.apply(x)  # type: ignore[no-untyped-call]
    return bounded


class _ClipSignal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, ratio: float) -> Tensor:
        ctx.ratio = ratio
        return x.view_as(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        norm = torch.linalg.vector_norm(grad, dim=-1, keepdim=True)
        bound = ctx.ratio * norm.mean()
        return grad * torch.where(norm > bound, bound / norm, 1), None


class _FiniteSignal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.view_as(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad.clamp(-1e12, 1e12)
