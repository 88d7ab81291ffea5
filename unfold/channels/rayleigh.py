"""Rayleigh fading, independent or with Kronecker correlation."""

from functools import cache
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from unfold.channels.source import SPLITS, ChannelSet, Drawn, Indices, Matrices, Split

Correlation = Annotated[float, Field(ge=0, lt=1)]
KEPT_ENTRIES = 2**24  # which take 128 MiB


class Rayleigh(Drawn):
    """H = A W Bᵀ with W independent CN(0, 1), where AAᵀ and BBᵀ have the entries r^|i − j|."""

    antenna_correlation: Correlation = 0.0
    user_correlation: Correlation = 0.0

    def model_name(self) -> str:
        if not self.antenna_correlation and not self.user_correlation:
            return "iid Rayleigh"
        return f"Kronecker ({self.antenna_correlation:g}, {self.user_correlation:g})"

    def mean_energy(self) -> float:
        return self.antennas * self.users

    def open(self, split: Split) -> ChannelSet:
        left = _root(self.antenna_correlation, self.antennas)
        right = _root(self.user_correlation, self.users)
        shape = (self.antennas, 2 * self.users)

        def draw(drop: int) -> NDArray[np.float32]:
            rng = np.random.default_rng([self.seed, SPLITS.index(split), drop])
            return rng.standard_normal(shape, np.float32)

        # Each SNR of an evaluation begins with the same test drops, so the first ones are kept.
        kept, room = cache(draw), KEPT_ENTRIES // max(self.antennas * self.users, 256)

        def read(drops: Indices, _: Indices) -> Matrices:
            parts = np.empty((len(drops), *shape), np.float32)
            for out, drop in zip(parts, drops, strict=True):
                out[:] = kept(drop) if split == "test" and drop < room else draw(drop)
            h: Matrices = (parts * np.float32(0.5**0.5)).view(np.complex64)
            h = h if left is None else left @ h
            return h if right is None else h @ right.T

        return ChannelSet(getattr(self, f"{split}_drops"), 1, self.antennas, self.users, read)


def _root(correlation: float, size: int) -> NDArray[np.float32] | None:
    if correlation == 0:
        return None
    index = np.arange(size)
    return np.linalg.cholesky(correlation ** np.abs(index[:, None] - index)).astype(np.float32)
