"""From the arrays that users pass to `[B, V, N]`, `[B, N, K]` and `[B]`, and back."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import MAX_ANTENNAS, MAX_USERS, UnfoldError, warn
from unfold.system.whitening import is_eager_cpu, white

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Inputs:
    """One call in the detectors' layout, with white noise.

    `lead` is the caller's leading axes. `order` lists first those along which the channel changes,
    which make up B, and then those along which it is broadcast, which make up V.
    """

    y: Tensor
    h: Tensor
    noise_var: Tensor
    lead: tuple[int, ...]
    order: tuple[int, ...]
    is_numpy: bool

    def arranged(self, x: Tensor, tail: int) -> Tensor:
        """Return `x`, whose last `tail` axes belong to one vector, as `[B, V, ...]`."""
        return _sorted(x, self.lead, self.order, tail).reshape(*self.y.shape[:2], *x.shape[-tail:])

    def restored(self, out: Tensor) -> Any:
        """Return `[B, V, ...]` with the caller's leading axes and type of array."""
        out = out.reshape(*(self.lead[axis] for axis in self.order), *out.shape[2:])
        back = [self.order.index(axis) for axis in range(len(self.lead))]
        if back != sorted(back):
            out = out.permute(*back, *range(len(back), out.ndim)).contiguous()
        return out.numpy(force=True) if self.is_numpy else out


def as_tensor(name: str, value: Any) -> Tensor:
    """Return a tensor or a NumPy array as a tensor. An axis that is broadcast stays so."""
    if isinstance(value, Tensor):
        return value
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufc":
        raise UnfoldError(f"{name} is a {type(value).__name__}; pass a NumPy array or a tensor.")
    once = value[tuple(slice(None if stride else 1) for stride in value.strides)]
    plain = np.require(once, value.dtype.newbyteorder("="), ["C", "W"])
    plain = plain if min(plain.strides, default=0) >= 0 else plain.copy()
    return torch.from_numpy(plain).expand(value.shape)


def prepared(y: Any, h: Any, noise_var: Any = None, noise_cov: Any = None) -> Inputs:
    """Check a call, whiten its noise, and gather the vectors that share a channel."""
    is_numpy = not isinstance(y, Tensor) and not isinstance(h, Tensor)
    y, h = _checked(as_tensor("y", y), as_tensor("h", h))
    if (noise_var is None) == (noise_cov is None):
        raise UnfoldError("Pass either noise_var, the variance of white noise, or noise_cov.")
    shapes, grouped = f"y is {list(y.shape)} and h is {list(h.shape)}", y.ndim == h.ndim == 3
    grouped = grouped and len(y) == len(h)  # [B, V, N] with [B, N, K]
    of_h = (len(h), 1) if grouped else h.shape[:-2]
    lead = _broadcast(
        [y.shape[:-1], of_h], f"{shapes}; pass [..., N] and [..., N, K], with leading axes"
    )
    if noise_cov is None:
        noise, tail = _variance(noise_var, h, of_h, lead), 0
    else:
        noise, tail = _covariance(noise_cov, h)
        noise = noise[:, None] if grouped and noise.ndim == tail + 1 else noise
    noise = _within(noise, tail, lead, shapes)
    in_order = h.ndim == 3 and y.ndim in (2, 3) and len(y) == len(h) and h.stride(0) and not tail
    if in_order and noise.shape in ((), of_h):  # the rest is slower than one vector
        y, noise = y if grouped else y[:, None], noise.reshape(-1).expand(len(h))
        return Inputs(*white(y, h, noise), lead, tuple(range(len(lead))), is_numpy)
    h = h[:, None] if grouped else h
    lead = _broadcast(
        [lead, noise.shape[: noise.ndim - tail]],
        f"{shapes}; give the noise, {list(noise.shape)}, leading axes",
    )
    h, noise = _once(h, 2, len(lead)), _once(noise, tail, len(lead))
    channels = tuple(a if a != 1 else b for a, b in zip(h.shape[:-2], noise.shape, strict=False))
    axes = range(len(lead))
    order = (*(n for n in axes if channels[n] != 1), *(n for n in axes if channels[n] == 1))
    count = math.prod(channels)
    vectors = math.prod([size for n, size in enumerate(lead) if channels[n] == 1])
    y = _sorted(y, lead, order, 1).reshape(count, vectors, y.shape[-1])
    h = _sorted(h, channels, order, 2).reshape(count, *h.shape[-2:])
    noise = _sorted(noise, channels, order, tail).reshape(count, *noise.shape[len(lead) :])
    return Inputs(*white(y, h, noise), lead, order, is_numpy)


def _checked(y: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
    for name, value in (("y", y), ("h", h)):
        if not value.is_complex():
            raise UnfoldError(
                f"{name} is {value.dtype}; if the system is real, convert it to complex64. For the "
                "stacked 2N × 2K model, pass y[..., :N] + 1j * y[..., N:], h[..., :N, :K] + "
                "1j * h[..., N:, :K], and twice the variance of a real noise sample."
            )
        if value.dtype not in (torch.complex64, torch.complex128):
            raise UnfoldError(f"{name} is {value.dtype}; convert it to complex64.")
    if h.ndim < 2 or y.shape[-1:] != h.shape[-2:-1]:
        raise UnfoldError(
            f"y is {list(y.shape)} and h is {list(h.shape)}; pass y as [..., N] and h as "
            "[..., N, K], such as [B, N] or [B, V, N] with [B, N, K]."
        )
    if not (1 <= h.shape[-2] <= MAX_ANTENNAS and 1 <= h.shape[-1] <= MAX_USERS):
        raise UnfoldError(
            f"h is {list(h.shape)}; [..., N, K] may have 1 to {MAX_ANTENNAS} antennas "
            f"and 1 to {MAX_USERS} users."
        )
    if y.device != h.device:
        raise UnfoldError(f"y is on {y.device} and h on {h.device}; move them to one device.")
    return (y, h) if y.dtype == h.dtype else (y.to(torch.complex128), h.to(torch.complex128))


def _numbers(name: str, value: Any, h: Tensor) -> Tensor:
    if isinstance(value, Tensor):
        return value.to(h.device)
    if isinstance(value, float | int):
        return torch.full((), value, dtype=h.real.dtype, device=h.device)
    return as_tensor(name, np.asarray(value)).to(h.device)


def _variance(noise_var: Any, h: Tensor, of_h: Shape, lead: Shape) -> Tensor:
    """A list of variances runs along the channels, or else along the vectors."""
    noise = _numbers("noise_var", noise_var, h).real
    noise = noise.float() if h.dtype == torch.complex64 else noise.double()
    if noise.ndim != 1:
        return noise
    if len(noise) == 1:
        return noise[0]
    along = of_h if len(noise) in of_h else lead
    if sum(size == len(noise) for size in along) != 1:
        raise UnfoldError(
            f"noise_var is {list(noise.shape)}; pass a number, or one for each channel or "
            f"vector, {list(lead)}. Variances of the antennas go in noise_cov."
        )
    shape = [size if size == len(noise) else 1 for size in along]
    if len(noise) not in of_h and len(noise) == h.shape[-2] and is_eager_cpu(noise):
        warn(
            f"noise_var, {list(noise.shape)}, is read as one for each vector; to say so, give it "
            f"the shape {[*shape, 1]}. Variances of the antennas go in noise_cov."
        )
    return noise.reshape(shape)


def _within(noise: Tensor, tail: int, lead: Shape, shapes: str) -> Tensor:
    """Drop the axes of one that the noise has beyond `lead`, so that it adds none to the result."""
    given = list(noise.shape)
    while (axes := noise.ndim - tail) > len(lead):
        if noise.shape[axes - 1] != 1 and noise.shape[0] != 1:
            raise UnfoldError(
                f"{shapes}, but the noise is {given}; give it leading axes that broadcast to "
                f"{list(lead)}."
            )
        noise = noise.squeeze(axes - 1 if noise.shape[axes - 1] == 1 else 0)
    return noise


def _covariance(noise_cov: Any, h: Tensor) -> tuple[Tensor, int]:
    """Return the covariance, and how many axes it has for one channel."""
    noise, antennas = _numbers("noise_cov", noise_cov, h), h.shape[-2]
    if noise.shape[-1:] != (antennas,):
        raise UnfoldError(
            f"noise_cov is {list(noise.shape)}; pass [..., {antennas}] variances or "
            f"[..., {antennas}, {antennas}]."
        )
    if noise.shape[-2:] != (antennas, antennas):
        return noise.real.to(h.real.dtype), 1
    if not noise.is_complex() and noise.ndim < h.ndim and h.shape[-3] == antennas > 1:
        raise UnfoldError(
            f"noise_cov, {list(noise.shape)}, could be a matrix or each channel's variances; "
            "pass complex matrices."
        )
    return noise, 2


def _broadcast(shapes: list[Any], remedy: str) -> tuple[int, ...]:
    first, second = ((1,) * (max(map(len, shapes)) - len(each)) + tuple(each) for each in shapes)
    if any(a != b and a != 1 and b != 1 for a, b in zip(first, second, strict=True)):
        raise UnfoldError(f"{remedy} that broadcast.")
    return tuple(a if a != 1 else b for a, b in zip(first, second, strict=True))


def _once(x: Tensor, tail: int, axes: int) -> Tensor:
    """Give `x` this many leading axes, and shrink those that only repeat it."""
    for axis in range(0 if x.requires_grad else x.ndim - tail):
        x = x.narrow(axis, 0, 1) if x.shape[axis] > 1 and not x.stride(axis) else x
    return x.reshape((1,) * (axes + tail - x.ndim) + x.shape)


def _sorted(x: Tensor, lead: tuple[int, ...], order: tuple[int, ...], tail: int) -> Tensor:
    x = x.expand((*lead, *x.shape[x.ndim - tail :]))
    return x.permute((*order, *range(len(order), x.ndim)))
