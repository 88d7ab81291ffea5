"""unfold.h's slots through ctypes, for the tests and the benchmark of the C library."""

import ctypes
from ctypes import c_float, c_int, c_size_t, c_ssize_t, c_void_p
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

TYPES = [torch.float32, torch.bfloat16, torch.int16, torch.int8]


def _struct(**fields: Any) -> Any:
    return type("Struct", (ctypes.Structure,), {"_fields_": list(fields.items())})


Limits = _struct(
    size=c_size_t,
    antennas=c_int,
    users=c_int,
    kept_channels=c_size_t,
    covariance=c_int,
    fixed_time=ctypes.c_int64,
)
_STRIDES = dict.fromkeys(("user", "symbol", "subcarrier"), c_ssize_t)
Samples = _struct(data=c_void_p, type=c_int, scale=c_float, antenna=c_ssize_t, **_STRIDES)
Noise = _struct(data=c_void_p, kind=c_int, channel=c_ssize_t)
Format = _struct(
    type=c_int, scale=c_float, limit=c_float, positive_for_zero=c_int, **_STRIDES, packed=c_int
)
Slot = _struct(
    size=c_size_t,
    antennas=c_int,
    users=c_int,
    bits=c_void_p,
    **dict.fromkeys(("subcarriers", "symbols", "subcarriers_per_channel"), c_size_t),
    y=Samples,
    h=Samples,
    noise=Noise,
    keep=c_int,
    format=Format,
    **dict.fromkeys(("prior", "llr", "bad_elements", "y_ports", "h_ports"), c_void_p),
    h_ports_per_user=c_int,
    negated_qpsk=c_int,
    y_block=c_size_t,
    y_block_stride=c_ssize_t,
    sinr=c_void_p,
)


class Receiver:
    """An `unfold_receiver`. A status other than UNFOLD_OK raises its message."""

    def __init__(
        self, library: Path, schedule: bytes, antennas: int, users: int, **more: int
    ) -> None:
        self.library, self.handle = ctypes.CDLL(str(library)), c_void_p()
        self.library.unfold_message.restype = ctypes.c_char_p
        limits = Limits(ctypes.sizeof(Limits), antennas, users, **more)
        pointers = ctypes.byref(limits), ctypes.byref(self.handle)
        self._check(
            self.library.unfold_receiver_create(schedule, c_size_t(len(schedule)), *pointers)
        )

    def __call__(self, slot: Any) -> None:
        self._check(self.library.unfold_slot_llrs(self.handle, ctypes.byref(slot)))

    def __del__(self) -> None:
        self.library.unfold_receiver_destroy(self.handle)

    def _check(self, status: int) -> None:
        if status:
            raise ValueError(self.library.unfold_message(status).decode())


def slot_of(y: Tensor, h: Tensor, noise: Tensor, llr: Tensor, **fields: Any) -> Any:
    """Describe tensors with any strides, which must outlive the slot.

    `y` is `[subcarriers, symbols, N, 2]`, `h` `[channels, N, K, 2]`, `llr` `[subcarriers, symbols,
    K, bits]`, and `noise` `[channels]`, `[channels, N]` or `[channels, N, N, 2]`.
    """
    subcarrier, symbol, antenna = (stride // 2 for stride in y.stride()[:3])
    slot = Slot(
        ctypes.sizeof(Slot), *h.shape[1:3], None, *y.shape[:2], llr=llr.data_ptr(), **fields
    )
    slot.y = Samples(y.data_ptr(), TYPES.index(y.dtype), 0, antenna, 0, symbol, subcarrier)
    channel, antenna, user = (stride // 2 for stride in h.stride()[:3])
    slot.h = Samples(h.data_ptr(), TYPES.index(h.dtype), 0, antenna, user, 0, channel)
    slot.noise = Noise(noise.data_ptr(), min(noise.ndim - 1, 2), noise.stride(0))
    slot.format = Format(TYPES.index(llr.dtype), 0, 0, 0, *reversed(llr.stride()[:3]))
    return slot


def laid_out(x: Tensor, order: tuple[int, ...]) -> Tensor:
    """Return the same values with the first three axes in this order in memory."""
    return x.permute(*order, 3).contiguous().permute(*map(order.index, range(3)), 3)
