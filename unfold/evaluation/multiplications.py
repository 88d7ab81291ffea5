"""Count a detector's real multiplications and divisions, by watching its torch operations."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from unfold.detectors.base import Detector
from unfold.detectors.modes import evaluating
from unfold.errors import UnfoldError

PRODUCTS = ("mm", "bmm", "mv", "dot", "vdot", "addmm", "baddbmm", "addmv")
# On an n × n matrix each takes so many n³, and so many n² for each right-hand side.
FACTORISATIONS = {
    "linalg_inv_ex": (1, 0),
    "linalg_cholesky_ex": (1 / 6, 0),
    "cholesky_inverse": (1 / 3, 0),
    "linalg_lu_factor_ex": (1 / 3, 0),
    "linalg_slogdet": (1 / 3, 0),
    "linalg_solve_ex": (1 / 3, 1),
    "linalg_solve_triangular": (0, 1 / 2),
    "linalg_eigh": (9 / 2, 0),  # It iterates; this is the estimate of Golub and Van Loan.
}
COSTLY = re.compile(
    r"linalg(?!_check)|solve|conv|norm|fft|attention|rnn|lstm|gru|cdist|softmax|sigmoid|silu"
    r"|softplus|sqrt|^(exp(?!and)|log(?!ical)|tanh|erf|sin|cos|pow|(cum)?prod|var|std|addr|g?elu)"
)
LEAVING_TORCH = ("numpy", "__array__", "data_ptr")


@dataclass(frozen=True)
class Cost:
    """The work on a channel, and the further work on each vector that was tried on it.

    `uncounted` names the operations that have no count, such as exp.
    """

    per_channel: int
    per_vector: list[int]
    uncounted: list[str]


def multiplications(detector: Detector, y: Tensor, h: Tensor, noise_var: Tensor) -> Cost | None:
    """Return the cost of `estimate` on one vector of each channel; None, if it leaves torch.

    The detector must have `backend="torch"`. A product of two complex numbers counts as four.
    """
    # Double precision spares the check for ill-conditioned channels. A network may refuse it.
    try:
        return _cost(detector, y.to(torch.complex128), h.to(torch.complex128), noise_var.double())
    except (RuntimeError, UnfoldError):
        return _cost(detector, y, h, noise_var)


def _cost(detector: Detector, y: Tensor, h: Tensor, noise_var: Tensor) -> Cost | None:
    watch, uncounted = _Watch(), set[str]()

    def count(channels: list[int], vectors: int) -> float:
        inputs = y[channels, :1].repeat(1, vectors, 1), h[channels], noise_var[channels]
        with evaluating(detector), watch, _Counter(uncounted) as counter:
            detector.estimate(*inputs)
        return float(counter.total)

    # A second copy of a vector adds only its own work, and one of a channel that of both.
    count([0], 1)  # Whatever is prepared once happens in this call.
    watch.has_left = False
    alone = [count([n], 1) for n in range(len(y))]
    vector = count([0], 2) - alone[0]
    channel = count([0, 0], 1) - alone[0] - vector
    if watch.has_left or not alone[0]:
        return None
    return Cost(round(channel), [round(vector + x - alone[0]) for x in alone], sorted(uncounted))


class _Watch(TorchFunctionMode):
    """Notices a tensor that is handed to NumPy or to compiled code."""

    has_left = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.has_left |= getattr(func, "__name__", None) in LEAVING_TORCH
        return func(*args, **kwargs or {})


class _Counter(TorchDispatchMode):
    def __init__(self, uncounted: set[str]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.total, self.uncounted = 0.0, uncounted

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out, name = func(*args, **kwargs or {}), func.overloadpacket.__name__.strip("_")
        first = out[0] if isinstance(out, tuple) else out
        if isinstance(first, Tensor) and (first.is_floating_point() or first.is_complex()):
            count = _products(name, args, first)
            self.total += count or 0
            self.total += first.numel() * sum(_scales(kwargs or {})) * _width(first)
            self.uncounted |= {name} if count is None and COSTLY.search(name) else set()
        return out


def _products(name: str, args: Sequence[Any], out: Tensor) -> float | None:
    """Return the count of one operation, if it has one."""
    size = out.numel()
    if name in PRODUCTS:
        return float(size * args[-2].shape[-1] * _width(out) ** 2)
    if name in FACTORISATIONS:
        (cubes, squares), n = FACTORISATIONS[name], args[0].shape[-1]
        return float((cubes * args[0].numel() + squares * size) * n * _width(args[0]) ** 2)
    if name in ("mul", "addcmul"):
        return size * _width(args[-1]) * _width(args[-2])
    if name in ("div", "addcdiv", "reciprocal"):  # A complex divisor is first made real.
        return size * (8 if _width(args[-1]) == 2 else _width(out))
    if name == "pow" and isinstance(args[1], int | float) and args[1] in (2, 3, 4):
        return size * math.ceil(math.log2(args[1])) * _width(out) ** 2
    if name == "linalg_vector_norm" or (name == "abs" and args[0].is_complex()):
        return float(args[0].numel() * _width(args[0]))
    return size * _width(out) if name in ("mean", "lerp") else None


def _scales(kwargs: dict[str, Any]) -> list[bool]:
    """Tell for each factor of a fused operation whether it takes a multiplication."""
    return [kwargs.get(key, 1) not in (0, 1, -1) for key in ("alpha", "beta", "value")]


def _width(x: Any) -> int:
    return 2 if (x.is_complex() if isinstance(x, Tensor) else isinstance(x, complex)) else 1
