"""Run the layers of `layers.py` in the kernel."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from unfold.detectors.apsm import layers
from unfold.detectors.apsm.layers import METRICS, Variant
from unfold.detectors.apsm.native import library
from unfold.errors import check_memory


def covers(variant: Variant, table: Tensor, *inputs: Tensor) -> bool:
    """Tell whether the kernel can serve this call, and any gradient that may be asked of it."""
    if torch.compiler.is_compiling() or not table.is_cpu:
        return False
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return False
    if not torch.is_grad_enabled():
        return True
    selects = variant.best_every or variant.tolerance is not None
    return not any(x.requires_grad for x in inputs) and not (table.requires_grad and selects)


def estimate(variant: Variant, table: Tensor, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
    """Return the estimate. A table of `[P, layers, columns]` gives P of them, without gradients."""
    if table.requires_grad and torch.is_grad_enabled():
        x: Tensor = _Layers.apply(variant, table, y, h, noise_var)  # type: ignore[no-untyped-call]
        return x
    return _run(variant, table, y, h, noise_var)


def trace(variant: Variant, table: Tensor, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
    """Return the estimate after each layer, `[layers, B, V, K]`."""
    shape = torch.Size((len(table), *y.shape[:2], h.shape[2]))
    check_memory("The iterates", shape.numel() * y.element_size(), "Use a smaller batch.")
    iterates = y.new_empty(shape)
    _run(variant, table, y, h, noise_var, trace=iterates)
    return iterates


def logits(variant: Variant, table: Tensor, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
    """Return what `layers.logits` returns."""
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
            x = layers.estimate(ctx.variant, table, y, h, noise_var)
            (grad,) = torch.autograd.grad(x, table, x_grad, create_graph=True)
            return None, grad, None, None, None
        tape = (len(table) + h.shape[2]) * x_grad.numel() * x_grad.element_size()
        check_memory("The backward pass", tape, "Use a smaller batch or fewer layers.")
        grad = torch.zeros(table.shape, dtype=torch.float64)
        _run(ctx.variant, table, y, h, noise_var, x_grad=_plain(x_grad), table_grad=grad)
        return None, grad.to(table.dtype), None, None, None


def _plain(x: Tensor) -> Tensor:
    return x.resolve_conj().resolve_neg().contiguous()


def _run(
    variant: Variant, table: Tensor, y: Tensor, h: Tensor, noise_var: Tensor, **extra: Tensor
) -> Tensor:
    x = y.new_empty(*table.shape[:-2], *y.shape[:2], h.shape[2])
    inputs = {"y": y, "h": h, "noise_var": noise_var, "table": table}
    arrays = {name: _plain(array) for name, array in inputs.items()} | {"x": x} | extra
    library.run(
        library.Job(
            **{name: array.data_ptr() for name, array in arrays.items()},
            channels=h.shape[0],
            vectors=y.shape[1],
            antennas=h.shape[1],
            users=h.shape[2],
            members=table.shape[:-2].numel(),
            layers=table.shape[-2],
            threads=torch.get_num_threads(),
            is_double=table.dtype == torch.float64,
            axes=variant.constellation.axes,
            levels=variant.constellation.size,
            rho_in_noise=variant.rho_unit == "noise",
            inertial=variant.plus,
            tapered=variant.tapered,
            metric=METRICS.index(variant.metric),
            best_every=variant.best_every,
            margin=variant.constellation.margin,
            load=variant.load,
            tolerance=-1 if variant.tolerance is None else variant.tolerance,
            signal_clip=variant.signal_clip,
        )
    )
    return x
