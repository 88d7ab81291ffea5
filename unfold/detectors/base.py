"""The call signature that all detectors share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from unfold.constellation import Constellation
from unfold.errors import MAX_ANTENNAS, MAX_USERS, UnfoldError


class Detector(nn.Module, ABC):
    """Estimates s from y = H s + w.

    `h` is complex, `[B, N, K]`. `y` is `[B, N]`, or `[B, V, N]` for V vectors on each channel.
    `noise_var`, the variance of one complex noise sample, is a number or `[B]`. The work is done
    in the precision and on the device of the inputs.

    A subclass writes `estimate` and `bit_llrs`, which always get `[B, V, N]` and `[B]`.
    """

    def __init__(self, modulation: str) -> None:
        super().__init__()
        self.constellation = Constellation(modulation)

    def forward(self, y: Tensor, h: Tensor, noise_var: Tensor | float) -> Tensor:
        """Return the complex estimate before slicing, `[B, K]` or `[B, V, K]`."""
        inputs = checked_inputs(y, h, noise_var)
        x = self.estimate(*inputs) if y.numel() else inputs[0] @ inputs[1]
        return x if y.ndim == 3 else x.squeeze(1)

    def llr(self, y: Tensor, h: Tensor, noise_var: Tensor | float) -> Tensor:
        """Return log P(1)/P(0) of each bit, `[B, K, bits]` or `[B, V, K, bits]`."""
        inputs = checked_inputs(y, h, noise_var)
        shape = (*y.shape[:-1], h.shape[-1], self.constellation.bits)
        return self.bit_llrs(*inputs).reshape(shape) if y.numel() else inputs[2].new_empty(shape)

    @abstractmethod
    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        """Return the complex estimate, `[B, V, K]`."""

    @abstractmethod
    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        """Return the LLRs, `[B, V, K, bits]`."""

    def trace(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Tensor]:
        """Yield what `estimate` would return after each layer; once, if there are no layers."""
        yield self.estimate(y, h, noise_var)

    def check_size(self, antennas: int, users: int) -> None:
        """Refuse a system that this detector cannot handle, before any work is done."""


def checked_inputs(
    y: Tensor, h: Tensor, noise_var: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the inputs as `[B, V, N]`, `[B, N, K]` and `[B]`, in one precision."""
    for name, value in (("y", y), ("h", h)):
        if not isinstance(value, Tensor):
            raise UnfoldError(f"{name} is a {type(value).__name__}; pass torch.as_tensor({name}).")
        if value.dtype not in (torch.complex64, torch.complex128):
            raise UnfoldError(f"{name} is {value.dtype}; pass {name}.to(torch.complex64).")
    if h.ndim != 3 or y.ndim not in (2, 3) or (y.shape[0], y.shape[-1]) != h.shape[:2]:
        raise UnfoldError(
            f"y is {list(y.shape)} and h is {list(h.shape)}; pass h as [B, N, K], "
            "and y as [B, N] or [B, V, N]."
        )
    if not (1 <= h.shape[1] <= MAX_ANTENNAS and 1 <= h.shape[2] <= MAX_USERS):
        raise UnfoldError(
            f"h is {list(h.shape)}; [B, N, K] may have 1 to {MAX_ANTENNAS} antennas "
            f"and 1 to {MAX_USERS} users."
        )
    if y.device != h.device:
        raise UnfoldError(f"y is on {y.device} and h on {h.device}; move them to one device.")
    double = torch.complex128 in (y.dtype, h.dtype)
    dtype, real = (torch.complex128, torch.float64) if double else (torch.complex64, torch.float32)
    noise = torch.as_tensor(noise_var, dtype=real, device=y.device)
    if noise.shape not in ((), (1,), (len(h),)):
        raise UnfoldError(f"noise_var is {list(noise.shape)}; pass a number or [{len(h)}].")
    # Reading a value would stall an accelerator and break a compiled graph.
    if noise.is_cpu and not torch.compiler.is_compiling() and not (noise >= 0).all():
        raise UnfoldError("noise_var is negative or NaN; pass the noise variance, not decibels.")
    return (y if y.ndim == 3 else y[:, None]).to(dtype), h.to(dtype), noise.expand(len(h))
