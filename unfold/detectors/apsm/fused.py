"""Run the layers of `layers.py` in the kernel."""

from typing import Any

import torch
from torch import Tensor

from unfold.detectors.apsm.layers import METRICS, Layers, Variant
from unfold.errors import check_memory
from unfold.native import call
from unfold.system.problem import Problem


def covers(variant: Variant, table: Tensor, *inputs: Tensor) -> bool:
    """Tell whether the kernel can serve this call, and any gradient that may be asked of it."""
    selects = variant.best_every or variant.tolerance is not None
    plain = table if selects else table.detach()  # the kernel has the gradient of the last iterate
    return not torch.compiler.is_compiling() and call.covers(plain, *inputs)


def estimate(variant: Variant, table: Tensor, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
    """Return the estimate. A table of `[P, layers, columns]` gives P of them, without gradients."""
    if table.requires_grad and torch.is_grad_enabled():
        x: Tensor = _Layers.apply(variant, table, y, h, noise_var)  # type: ignore[no-untyped-call]
        return x
    return _run(variant, table, y, h, noise_var)


def trace(variant: Variant, table: Tensor, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
    """Return the estimate after each layer, `[layers, B, V, K]`."""
    return _kernel(variant, table).trace(len(table), y, h, noise_var)


def logits(variant: Variant, table: Tensor, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
    """Return the logits of `Layers.belief`."""
    constellation = variant.constellation
    out = table.new_empty(*y.shape[:2], constellation.axes * h.shape[2], constellation.size)
    _run(variant, table, y, h, noise_var, logits=out)
    return out


class _Layers(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, variant: Variant, table: Tensor, y: Tensor, h: Tensor, noise_var: Tensor
    ) -> Tensor:
        ctx.variant = variant
        ctx.save_for_backward(table, y, h, noise_var)
        return _run(variant, table, y, h, noise_var)

    @staticmethod
    def backward(ctx: Any, x_grad: Tensor) -> tuple[Tensor | None, ...]:
        table, y, h, noise_var = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative may follow
            problem = Problem.of(y, h, noise_var, ctx.variant.constellation)
            x = Layers(ctx.variant, problem).estimate(table)
            (grad,) = torch.autograd.grad(x, table, x_grad, create_graph=True)
            return None, grad, None, None, None
        tape = (len(table) + h.shape[2]) * x_grad.numel() * x_grad.element_size()
        check_memory("The backward pass", tape, "Use a smaller batch or fewer layers.")
        grad = torch.zeros(table.shape, dtype=torch.float64)
        _run(ctx.variant, table, y, h, noise_var, x_grad=x_grad, table_grad=grad)
        return None, grad.to(table.dtype), None, None, None


def fields(variant: Variant) -> dict[str, float]:
    """Return the numbers that describe a variant to the kernel."""
    return {
        "rho_in_noise": variant.rho_unit == "noise",
        "inertial": variant.plus,
        "tapered": variant.tapered,
        "metric": METRICS.index(variant.metric),
        "best_every": variant.best_every,
        "load": variant.load,
        "tolerance": -1 if variant.tolerance is None else variant.tolerance,
        "signal_clip": variant.signal_clip,
    }


def _run(variant: Variant, table: Tensor, *inputs: Tensor, **extra: Tensor) -> Tensor:
    return _kernel(variant, table).run(*inputs, **extra)


def _kernel(variant: Variant, table: Tensor) -> call.Kernel:
    return call.Kernel("apsm", variant.constellation, fields(variant), table)
