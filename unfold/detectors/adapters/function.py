"""Let any function of (y, h, noise_var) stand among the detectors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.detectors.base import Detector
from unfold.errors import UnfoldError


class Function(Detector):
    """Calls `function` with `y` `[B, V, N]`, `h` `[B, N, K]` and `noise_var` `[B]`.

    It gets copies, as tensors, or as NumPy arrays if it fails on tensors. If it has an `llr` method
    with the same arguments, that gives the soft output.
    """

    mixes_modulations = True  # that is for the function to know

    def __init__(self, label: str, function: Callable[..., Any], modulation: str) -> None:
        super().__init__(modulation)
        if not callable(function):
            raise UnfoldError(f"{label} is no detector; pass a function of (y, h, noise_var).")
        self.label, self.function = label, function
        self.owner = getattr(function, "__self__", None)  # a module's method shares its mode
        self.wants_numpy: bool | None = None

    def has_llrs(self, users: int) -> bool:
        return hasattr(self.function, "llr")

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        return self._call(self.function, (*y.shape[:2], h.shape[2]), y, h, noise_var).to(y)

    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        if not (llr := getattr(self.function, "llr", None)):
            raise UnfoldError(f"{self.label} gives no LLRs; add a method llr(y, h, noise_var).")
        shape = (*y.shape[:2], h.shape[2], self.constellation.bits)
        return self._call(llr, shape, y, h, noise_var).to(noise_var)

    def _call(
        self, function: Callable[..., Any], shape: tuple[int, ...], *inputs: Tensor
    ) -> Tensor:
        failures = []
        for as_numpy in (False, True) if self.wants_numpy is None else (self.wants_numpy,):
            try:
                out = function(
                    *(x.numpy(force=True).copy() if as_numpy else x.clone() for x in inputs)
                )
            except Exception as error:  # it is the user's code
                failures.append(error)
                continue
            self.wants_numpy = as_numpy
            if not isinstance(out, Tensor | np.ndarray) or out.shape != shape:
                got = list(out.shape) if hasattr(out, "shape") else type(out).__name__
                raise UnfoldError(
                    f"{self.label} returned {got} for y of {list(inputs[0].shape)}; return "
                    f"{list(shape)}, for V vectors on each of B channels."
                )
            if isinstance(out, Tensor):
                return out.detach().resolve_conj().resolve_neg()
            return torch.from_numpy(out.astype(out.dtype.newbyteorder("=")))
        reasons = "; as NumPy arrays, ".join(f"{type(each).__name__}: {each}" for each in failures)
        raise UnfoldError(
            f"{self.label} failed on y [B, V, N], h [B, N, K] and noise_var [B] ({reasons})."
        ) from failures[0]
