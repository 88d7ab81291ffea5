"""Send symbols over channel matrices: y = H s + w."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfold.channels.source import Matrices, Source, pilots_of
from unfold.constellation import Constellation
from unfold.errors import UnfoldError


class Batch(NamedTuple):
    """What a detector is given, and what was sent.

    Args:
        y: the received vectors, complex `[B, V, N]`.
        h: the channels, complex `[B, N, K]`.
        noise_var: the variance of one complex noise sample, `[B]`, in the units of |y|².
        s: the symbols that were sent, complex `[B, V, K]`, of unit mean energy.
    """

    y: Tensor
    h: Tensor
    noise_var: Tensor
    s: Tensor


def draw_symbols(
    constellation: Constellation, shape: tuple[int, ...], rng: np.random.Generator
) -> Tensor:
    """Return uniformly drawn symbols."""
    sizes = np.asarray(constellation.sizes(torch.empty(0))).astype(int)
    index = rng.integers(sizes, size=(*shape[:-1], constellation.axes * shape[-1]))
    index += (constellation.size - sizes) // 2  # the inner levels, for a smaller modulation
    return constellation.to_complex(constellation.level(torch.from_numpy(index).float()))


def draw_prior(bits: Tensor, rng: np.random.Generator) -> Tensor:
    """Return LLRs such as a decoder feeds back for `[B, V, K, bits]` bits.

    They are Gaussian and consistent. Each user has its own strength, and on each channel a random
    share of the users has been decoded.
    """
    shape = (len(bits), 1, bits.shape[2], 1)
    decoded = rng.random(shape) < rng.random((len(bits), 1, 1, 1)) ** 2
    mean = torch.from_numpy(np.where(decoded, 20, 6 * rng.random(shape) ** 2)).float()
    noise = torch.from_numpy(rng.standard_normal(bits.shape, np.float32))
    return mean * (2.0 * bits - 1) + (2 * mean).sqrt() * noise


def transmit(
    source: Source,
    matrices: Matrices,
    s: Tensor,
    snr_db: float | NDArray[np.float64],
    rng: np.random.Generator,
) -> Batch:
    """Send `s`, `[B, V, K]`, at one SNR or at one for each channel.

    SNR = E‖Hs‖² / E‖w‖², so σ² = ‖H‖² / (N · SNR); with fixed noise, ‖H‖² is its mean. With
    pilots or an estimation error, the batch holds the estimate of H, and its `noise_var` includes
    the power of the error. The least-squares estimate from P pilots has the error variance σ²/P.
    """
    generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
    h = _normalized(torch.from_numpy(matrices), source.normalize)
    count, antennas, users = h.shape
    if source.power_spread_db:
        gain_db = source.power_spread_db * (
            torch.rand(count, 1, users, generator=generator, dtype=torch.float32) - 0.5
        )
        h = h * 10 ** (gain_db / 20)
    entry_power = _column_energy(h) / antennas
    power = entry_power.sum((1, 2))
    if source.noise == "fixed":
        power = torch.full_like(power, _mean_energy(source, users) / antennas)
    noise_var = power / torch.as_tensor(10 ** (snr_db / 10), dtype=torch.float32)
    noise = torch.randn(count, s.shape[1], antennas, dtype=h.dtype, generator=generator)
    y = torch.baddbmm(noise * noise_var.sqrt()[:, None, None], s, h.mT)
    pilots = pilots_of(source)
    if source.estimation_error_db is None and not pilots:
        return Batch(y, h, noise_var, s)
    error_var = torch.zeros_like(entry_power)
    if source.estimation_error_db is not None:
        error_var += entry_power * 10 ** (source.estimation_error_db / 10)
    if pilots:
        error_var += noise_var[:, None, None] / pilots
    h = h + error_var.sqrt() * torch.randn(h.shape, dtype=h.dtype, generator=generator)
    return Batch(y, h, noise_var + error_var.sum((1, 2)), s)


def check_pilots(source: Source) -> None:
    """Refuse pilots that cannot be orthogonal."""
    if (pilots := pilots_of(source)) and pilots < (users := source.size()[1]):
        raise UnfoldError(
            f"{source.pilots} pilots cannot be orthogonal for {users} users; "
            f"use data.pilots={users} or more."
        )


def _mean_energy(source: Source, users: int) -> float:
    """Return the mean of ‖H‖² after normalising, and with the spread of the users' powers."""
    half = source.power_spread_db * math.log(10) / 20
    spread = math.sinh(half) / half if half else 1
    return spread * (source.mean_energy() if source.normalize == "none" else users)


def _column_energy(h: Tensor) -> Tensor:
    return torch.view_as_real(h).square().sum(1, keepdim=True).sum(-1)


def _normalized(h: Tensor, how: str) -> Tensor:
    h = h.to(torch.complex64).contiguous()
    if how == "none":
        return h
    energy = _column_energy(h.to(torch.complex128))  # gains with path loss underflow when squared
    energy = energy if how == "column" else energy.mean(-1, keepdim=True)
    return h * energy.rsqrt().float()
