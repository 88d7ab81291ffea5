"""What the detectors that Sionna implements have in common."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from unfold.detectors.base import Detector
from unfold.system.problem import scaled_gram

CHUNK_BYTES = 2**25
LEAST_NOISE = 1e-4  # far above the floor of 1e-6 that Sionna's EP puts on its variances


class SionnaDetector(Detector):
    """Runs a Sionna detector on one vector for each matrix, a bounded number at a time.

    These detectors decide on symbols, so the estimate is a constellation point.
    """

    def __init__(self, modulation: str) -> None:
        super().__init__(modulation)
        self._blocks: dict[tuple[object, ...], Any] = {}

    @abstractmethod
    def build(self, users: int, **common: Any) -> Any:
        """Return Sionna's detector. `common` holds its output, precision and device arguments."""

    def working_bytes(self, antennas: int, users: int) -> int:
        """Return about how large the largest array for one vector is."""
        return 16 * antennas * max(antennas, users)

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        index = self._run(y, h, noise_var, soft=False)
        shifts = torch.arange(self._symbol_bits - 1, -1, -1, device=y.device)
        bits = (index[..., None] >> shifts & 1)[..., : self.constellation.bits]
        x = self.constellation.from_bits(bits).to(y.dtype)
        inputs = y.sum(-1, keepdim=True) + h.sum((1, 2), keepdim=True)
        return x + 0 * inputs.detach()  # NaN in, NaN out

    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        return self._run(y, h, noise_var, soft=True)[..., : self.constellation.bits]

    @property
    def _symbol_bits(self) -> int:
        return self.constellation.bits

    @property
    def _alphabet(self) -> dict[str, Any]:
        kind = "pam" if self._symbol_bits == 1 else "qam"
        return {"constellation_type": kind, "num_bits_per_symbol": self._symbol_bits}

    def _run(self, y: Tensor, h: Tensor, noise_var: Tensor, *, soft: bool) -> Tensor:
        self.check_size(*h.shape[1:])
        gram, scale = scaled_gram(h)
        noise_var = (noise_var * scale[:, 0, 0]).clamp_min(LEAST_NOISE)
        y, h = y * scale.sqrt(), h * scale.sqrt()
        if (absent := gram.diagonal(dim1=1, dim2=2).real < 1e-12).any():
            # Sionna divides by each column. An absent user gets a silent antenna of its own.
            h = torch.cat([h, (absent * noise_var[:, None].sqrt()).diag_embed().to(h)], 1)
            y = torch.nn.functional.pad(y, (0, h.shape[2]))
        if self.constellation.axes == 1:
            y = torch.cat([y.real, y.imag], -1).to(y.dtype)
            h = torch.cat([h.real, h.imag], -2).to(h.dtype)
            if self._symbol_bits == 2:  # over a real channel, QPSK is BPSK on each axis
                y, h = y * (1 + 1j), h * 2**0.5
        count, vectors, antennas = y.shape
        users = h.shape[2]
        block = self._block(users, y, soft=soft)
        eye = torch.eye(antennas, dtype=y.dtype, device=y.device)
        size = max(1, CHUNK_BYTES // self.working_bytes(antennas, users))
        channel = torch.arange(count, device=y.device).repeat_interleave(vectors)
        parts = [
            block(part, h[which], noise_var[which, None, None] * eye)
            for part, which in zip(y.flatten(0, 1).split(size), channel.split(size), strict=True)
        ]
        out = torch.unflatten(torch.cat(parts), 0, (count, vectors))
        return out.masked_fill(absent[:, None, :, None], 0) if soft else out

    def _block(self, users: int, y: Tensor, *, soft: bool) -> Any:
        key = (users, y.dtype, y.device, soft)
        if key not in self._blocks:
            with torch.random.fork_rng():  # importing Sionna reseeds torch
                self._blocks[key] = self.build(
                    users,
                    output="bit" if soft else "symbol",
                    hard_out=not soft,
                    precision="double" if y.dtype == torch.complex128 else "single",
                    device=str(y.device),
                )
        return self._blocks[key]
