"""See from the numbers whether an axis is what it is taken for."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

ALIKE = 0.8  # users of a 3GPP model are below 0.4, and neighbouring subcarriers above 0.9


def _unit(h: NDArray[Any]) -> NDArray[Any]:
    h = np.where(np.isfinite(h), h, 0)
    h = h / np.maximum(np.abs(h).max(1, keepdims=True), 1e-300)
    return np.asarray(h / np.maximum(np.linalg.norm(h, axis=1, keepdims=True), 1))


def alike_users(h: NDArray[Any]) -> bool:
    """Tell whether neighbouring columns of `[B, N, K]` point almost the same way."""
    if h.shape[1] < 4 or h.shape[2] < 2:
        return False
    h = _unit(h)
    likeness = np.abs((h[..., 1:] * h[..., :-1].conj()).sum(1))
    return bool(likeness.any() and np.median(likeness[likeness > 0]) > ALIKE)


def shared_channels(train: NDArray[Any], test: NDArray[Any]) -> float | None:
    """Return how alike a test matrix and its nearest training one are, if it is not by chance.

    Likeness is the mean over users of their columns' correlation. Chance is the same measure with
    the users shifted by one. Where the users are alike themselves that tells nothing, so two more
    signs count: all pairs of matrices are alike, or the test matrices are near copies.
    """
    train, test = _unit(train), _unit(test)
    same, chance = (
        np.abs(test.transpose(2, 0, 1).conj() @ np.roll(train, shift, 2).T).mean(0)
        for shift in (0, 1)
    )
    likeness, luck = (float(np.quantile(each.max(1), 0.75)) for each in (same, chance))
    margin = 0.15 + 3 * chance.std() / len(test) ** 0.5
    antennas, users = train.shape[1:]
    if antennas > 1 and users > 1 and (likeness > luck + margin or likeness > 0.9999):
        return likeness
    all_alike = antennas > 1 and same.size >= 16 and np.median(same) > 0.97
    return likeness if all_alike or _near_copies(train, test) else None


def _near_copies(train: NDArray[Any], test: NDArray[Any]) -> bool:
    """An independent matrix lies as near to a training one as to its negative; a copy does not."""
    overlap = np.tensordot(test.conj(), train, ((1, 2), (1, 2))).real / train.shape[2]
    to_matrix, to_negative = (np.median(1 - (sign * overlap).max(1)) for sign in (1, -1))
    return bool(len(test) >= 8 and to_matrix < 0.05 * to_negative and to_negative > 0.05)
