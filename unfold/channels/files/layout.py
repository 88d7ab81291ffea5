"""Name the axes of a channel array, without ever guessing a transposition."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfold.channels.files.containers import Variable, join
from unfold.errors import UnfoldError, one_of

AXES = ("drop", "subcarrier", "time", "sample", "antenna", "user", "complex")
WITHIN = ("subcarrier", "time", "sample")
ALIASES = {
    "batch": "drop",
    "rx": "antenna",
    "n": "antenna",
    "tx": "user",
    "k": "user",
    "ue": "user",
}
ALIASES |= {"frequency": "subcarrier", "freq": "subcarrier", "reim": "complex", "re_im": "complex"}
MMNET = ("drop", "user", "antenna", "subcarrier", "time")
USUAL_SIZE = (64, 16)


@dataclass(frozen=True)
class Layout:
    """An array and the name of each of its axes. Without a drop axis, it is one drop."""

    variable: Variable
    axes: tuple[str, ...]

    def __str__(self) -> str:
        return ", ".join(
            f"{size} {name}" for name, size in zip(self.axes, self.variable.shape, strict=True)
        )

    def size(self, *names: str) -> int:
        """Return the product of the lengths of the axes with these names."""
        return math.prod(
            size for name, size in zip(self.axes, self.variable.shape, strict=True) if name in names
        )

    @property
    def drop_shape(self) -> tuple[int, int, int]:
        """The matrices in a drop, N and K."""
        return self.size(*WITHIN), self.size("antenna"), self.size("user")

    def read(self, drops: slice, within: int | None = None) -> NDArray[np.complex128]:
        """Return `[drops, matrices, N, K]`: all matrices of each drop, or the one at `within`."""
        order = sorted(range(len(self.axes)), key=lambda axis: AXES.index(self.axes[axis]))
        index = [drops if name == "drop" else slice(None) for name in self.axes]
        if within is not None:
            inner = [axis for axis in order if self.axes[axis] in WITHIN]
            for axis in reversed(inner):
                within, at = divmod(within, self.variable.shape[axis])
                index[axis] = slice(at, at + 1)
        block: NDArray[Any] = self.variable.read(tuple(index)).transpose(order)
        block = (
            join(block[..., 0], block[..., 1])
            if "complex" in self.axes
            else block.astype(np.complex128)
        )
        matrices, antennas, users = self.drop_shape
        return block.reshape(-1, matrices if within is None else 1, antennas, users)


def named_layout(variable: Variable, given: Sequence[str]) -> Layout:
    """Return the layout that `data.axes` gives."""
    singular = [name.strip().lower().removesuffix("s") for name in given]
    axes = [one_of("name in data.axes", ALIASES.get(name, name), AXES) for name in singular]
    shape = variable.shape
    if (
        not variable.is_complex
        and "complex" not in axes
        and len(axes) + 1 == len(shape)
        and shape[-1] == 2
    ):
        axes.append("complex")
    if len(axes) != len(shape):
        raise UnfoldError(
            f"data.axes has {len(axes)} names for the shape {list(shape)}; give each axis one."
        )
    for name in ("drop", "antenna", "user", "complex"):
        least = name in ("antenna", "user")
        if not least <= axes.count(name) <= 1:
            raise UnfoldError(f"data.axes names {name} {axes.count(name)} times; name it once.")
    layout = Layout(variable, tuple(axes))
    if (not variable.is_complex, layout.size("complex")) not in ((True, 2), (False, 1)) or (
        variable.is_complex and "complex" in axes
    ):
        raise UnfoldError(
            "A real array, and only that, has an axis of two named complex; "
            "correct data.axes or data.key."
        )
    return layout


def inferred_layout(variable: Variable, antennas: int | None, users: int | None) -> Layout:
    """Return the one layout that has `antennas` and `users`, or refuse."""
    antennas, users = antennas or USUAL_SIZE[0], users or USUAL_SIZE[1]
    shape, tail = variable.shape, ()
    if not variable.is_complex:
        if shape[-1:] != (2,):
            raise UnfoldError(
                "The array is real and does not end in an axis of two; "
                "add data.axes, with one named complex."
            )
        shape, tail = shape[:-1], ("complex",)  # type: ignore[assignment]
    readings = [
        (*_axes(shape, n, k, drop), *tail)
        for n, k in np.ndindex(len(shape), len(shape))
        if n != k and (shape[n], shape[k]) == (antennas, users)
        for drop in _drop_axes(shape, n, k)
    ]
    if len(readings) == 1:
        return Layout(variable, readings[0])
    if readings:
        choices = " or ".join(f"'data.axes=[{','.join(axes)}]'" for axes in readings[:6])
        raise UnfoldError(f"The shape {list(variable.shape)} has several readings; add {choices}.")
    example = ",".join((*_axes(shape, len(shape) - 2, len(shape) - 1, 0), *tail))
    raise UnfoldError(
        f"No axes of the shape {list(variable.shape)} have {antennas} antennas and {users} users; "
        f"set data.antennas and data.users, or name the axes, as in 'data.axes=[{example}]'."
    )


def _drop_axes(shape: Sequence[int], n: int, k: int) -> list[int | None]:
    """The drops are on the first axis, unless the matrix is; then they could be on any other."""
    rest: list[int | None] = [
        axis for axis, size in enumerate(shape) if axis not in (n, k) and size > 1
    ]
    return [0] if 0 not in (n, k) else rest or [None]


def _axes(shape: Sequence[int], n: int, k: int, drop: int | None) -> list[str]:
    names = {drop: "drop", n: "antenna", k: "user"}
    return [names.get(axis, "sample") for axis in range(len(shape))]
