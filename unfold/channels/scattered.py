"""Channels that differ widely from drop to drop, for training a detector that must serve any."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from unfold.channels.source import SPLITS, ChannelSet, Drawn, Indices, Matrices, Split

RAYS = 24


class Scattered(Drawn):
    """Rays to a linear array with half a wavelength between its antennas.

    Each drop draws the width of the sector, the rays' angular spread, how fast their power falls
    (from one ray in line of sight to rich scattering), and the spread of the users' powers. In a
    share of the drops, some users are near copies of others, with correlations from 0.8 to 0.9999.
    """

    normalize: Literal["column", "matrix", "none"] = "matrix"
    most_spread_db: Annotated[float, Field(ge=0, le=100)] = 30.0
    similar_share: Annotated[float, Field(ge=0, le=1)] = 0.3

    def model_name(self) -> str:
        return "Scattered"

    def open(self, split: Split) -> ChannelSet:
        def read(drops: Indices, _: Indices) -> Matrices:
            streams = (np.random.default_rng([self.seed, SPLITS.index(split), n, 1]) for n in drops)
            return np.stack([self._drop(rng) for rng in streams]).astype(np.complex64)

        return ChannelSet(getattr(self, f"{split}_drops"), 1, self.antennas, self.users, read)

    def _drop(self, rng: np.random.Generator) -> Matrices:
        users, shape = self.users, (self.users, RAYS)
        centres = rng.uniform(0.3, 1) * rng.uniform(-1, 1, (users, 1))  # sines of the angles
        sines = centres + 10 ** rng.uniform(-2, 0.3) * rng.standard_normal(shape)
        gains = np.exp(-(rng.random() ** 3) * 3 * np.arange(RAYS) + 2j * np.pi * rng.random(shape))
        phases = (np.pi * np.arange(self.antennas)[:, None, None] * sines).astype(np.float32)
        h: Matrices = ((np.cos(phases) + 1j * np.sin(phases)) * gains.astype(np.complex64)).sum(-1)
        h /= np.linalg.norm(h, axis=0)
        if users > 1 and rng.random() < self.similar_share:
            _make_similar(h, rng)
        spread_db = self.most_spread_db * max(rng.uniform(-0.4, 1), 0) ** 2
        h *= 10 ** (spread_db * rng.uniform(-0.5, 0.5, users) / 20)
        return h


def _make_similar(h: Matrices, rng: np.random.Generator) -> None:
    """Turn a few columns towards others, or all towards the first or the one before."""
    users, kind = h.shape[1], rng.random()
    if kind < 0.6:
        pairs = [rng.choice(users, 2, replace=False) for _ in range(rng.integers(users // 2) + 1)]
    else:
        pairs = [np.array([copy, 0 if kind < 0.8 else copy - 1]) for copy in range(1, users)]
    apart = 2 * 10 ** rng.uniform(-4, -0.7)  # one less the squared correlation
    aligned = rng.random() < 0.5  # with equal phases, two users' symbols can trade places
    for copy, original in pairs:
        turn = 1 if aligned else np.exp(2j * np.pi * rng.random())
        h[:, copy] = turn * (1 - apart) ** 0.5 * h[:, original] + apart**0.5 * h[:, copy]
