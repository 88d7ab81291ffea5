"""From the matrices in the files to a channel set: check them, leave out bad ones, draw users."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from unfold.channels.files.survey import Block, Survey
from unfold.channels.source import ChannelSet, Indices, Matrices
from unfold.errors import UnfoldError, check_memory

GAINS = (1e-15, 1e15)  # of a column that is not normalised: its square must fit float32
DRAWS = 2  # from a drop's pool, so many times as many draws as would use each user once
MOST_DRAWS = 100_000
Mask = NDArray[np.bool_]


def faults(h: Block, normalize: str) -> dict[str, Mask]:
    """Return which columns of `[..., N, K]` have each fault."""
    peak = np.maximum(np.abs(h.real), np.abs(h.imag)).max(-2)
    found = {"holds NaN": np.isnan(peak), "is infinite": np.isinf(peak), "is all zero": peak == 0}
    if normalize == "none":
        outside = (peak < GAINS[0]) | (peak > GAINS[1])
        found["is too weak or too strong for data.normalize=none"] = outside
    return found


def single(h: Block, normalize: str) -> Matrices:
    """Return `[..., N, K]` in float32's precision and range, with bad columns as zeros."""
    h = np.where(np.logical_or.reduce(list(faults(h, normalize).values()))[..., None, :], 0, h)
    if normalize != "none":  # by a power of two, which changes no digit
        peak = np.maximum(np.abs(h.real), np.abs(h.imag)).max(-2, keepdims=True)
        peak = peak if normalize == "column" else peak.max(-1, keepdims=True)
        h = h * np.ldexp(1.0, -np.frexp(peak)[1])
    return h.astype(np.complex64)


@dataclass(frozen=True)
class Stored:
    """A range of drops. `bad` is `[drops, matrices, K]`; `read` takes drops, matrices and users."""

    antennas: int
    bad: Mask
    read: Callable[[Indices, Indices, Indices | None], Matrices]

    @classmethod
    def of(
        cls,
        survey: Survey,
        drops: range,
        normalize: str,
        *,
        skip_bad: bool,
        in_memory: bool,
        part_bytes: int,
    ) -> Self:
        """Check every column before any work begins."""
        shape = (len(drops), *survey.drop_shape)
        if in_memory:
            check_memory(
                "The pool of users", 8 * math.prod(shape), "Save fewer subcarriers or users."
            )
        h = np.empty(shape if in_memory else (0, *shape[1:]), np.complex64)
        bad, filled = np.empty((shape[0] * shape[1], shape[3]), bool), 0
        needed, first_fault, any_good = survey.request.sizes.pick or shape[3], "", False
        for path, drop, within, block in survey.parts(drops, part_bytes):
            found, count = faults(block, normalize), block.shape[0] * block.shape[1]
            faulty = np.logical_or.reduce(list(found.values())).reshape(count, -1)
            first_fault = first_fault or _described(found, path, drop, within)
            any_good = any_good or bool(((~faulty).sum(1) >= needed).any())
            if first_fault and any_good and not skip_bad:
                raise UnfoldError(
                    f"{first_fault}; mend it, or leave it out with data.skip_bad=true."
                )
            bad[filled : filled + count] = faulty
            if in_memory:
                matrices = single(block, normalize).reshape(count, *shape[2:])
                h.reshape(-1, *shape[2:])[filled : filled + count] = matrices
            filled += count
        if first_fault and not any_good:
            raise UnfoldError(
                f"{first_fault}. Every matrix of this split is bad; mend the file, check data.key "
                "and data.axes, or take fewer users with data.pick_users."
            )

        def read(drop: Indices, within: Indices, users: Indices | None) -> Matrices:
            if in_memory and users is not None:
                return h[drop[:, None], within[:, None], :, users].mT
            if in_memory:
                return h[drop, within]
            whole = single(survey.pick(drops.start + drop, within), normalize)
            return whole if users is None else np.take_along_axis(whole, users[:, None], 2)

        return cls(shape[2], bad.reshape(shape[0], shape[1], -1), read)

    def whole(self) -> ChannelSet:
        """Return the matrices without a bad column."""
        drops, table = _kept(self.bad.sum(2) == 0)
        sizes = (len(drops), table.shape[1], self.antennas, self.bad.shape[2])
        return ChannelSet(*sizes, lambda d, m: self.read(drops[d], table[d, m], None))

    def usable(self) -> tuple[Mask, Mask]:
        """Return the matrices that are not all bad, and each drop's users that are good there."""
        alive = (~self.bad).sum(2) > 0
        return alive, ((self.bad & alive[..., None]).sum(1) == 0) & alive.any(1)[:, None]

    def from_each_drop(self, pick: int, seed: list[int]) -> ChannelSet:
        """Return a few draws of users from each drop, each over all of its matrices."""
        alive, good = self.usable()
        drops, table = _kept(alive & (good.sum(1) >= pick)[:, None])
        pool, matrices = good.shape[1], table.shape[1]
        draws = 1 if pool == pick else min(DRAWS * math.ceil(pool / pick), 100)

        def read(drop: Indices, within: Indices) -> Matrices:
            pairs = zip(drops[drop], within // matrices, strict=True)
            users = [_draw(np.flatnonzero(good[d]), pick, [*seed, d, n]) for d, n in pairs]
            return self.read(drops[drop], table[drop, within % matrices], np.array(users))

        return ChannelSet(len(drops), draws * matrices, self.antennas, pick, read)

    def from_users(self, users: Indices, pick: int, seed: list[int]) -> ChannelSet:
        """Return draws from some users of the only drop. Each draw counts as a drop."""
        matrices = np.flatnonzero(self.usable()[0][0])

        def read(drop: Indices, within: Indices) -> Matrices:
            drawn = np.array([_draw(users, pick, [*seed, n]) for n in drop])
            return self.read(np.zeros_like(drop), matrices[within], drawn)

        draws = 1 if len(users) == pick else min(len(users), MOST_DRAWS)
        return ChannelSet(draws, len(matrices), self.antennas, pick, read)


def _draw(users: Indices, pick: int, seed: list[int]) -> Indices:
    return np.sort(np.random.default_rng(seed).choice(users, pick, replace=False))


def _kept(good: Mask) -> tuple[Indices, Indices]:
    """Return the drops with a good matrix, and a table of those. A short row repeats its own."""
    drops = np.flatnonzero(good.any(1))
    if not len(drops):
        raise UnfoldError(
            "Every matrix of a split is bad; "
            "check data.key and data.axes, or lower data.pick_users."
        )
    counts, first = good[drops].sum(1, keepdims=True), np.argsort(~good[drops], 1, kind="stable")
    return drops, np.take_along_axis(first, np.arange(counts.max()) % counts, 1)


def _described(found: dict[str, Mask], path: Path, drop: int, within: int) -> str:
    """Return where the first bad column of a block lies, or nothing."""
    for fault, where in found.items():
        if where.any():
            at = np.argwhere(where)[0]
            return (
                f"{path}: The column of user {at[2]} in drop {drop + at[0]}, matrix "
                f"{within + at[1]}, {fault} (counting from 0)"
            )
    return ""
