"""The names of a channel array's axes, and reading matrices by them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfold.channels.files.stored_array import Variable, join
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
    """An array and the name of each of its axes. Without a drop axis, it is one drop.

    Several antenna or user axes merge, the last fastest. A drop's matrices go by subcarrier, time
    and sample, or `in_file_order`. `tool` is the convention that was recognised, and `doubt` says
    why a reading that was not named may be wrong.
    """

    variable: Variable
    axes: tuple[str, ...]
    tool: str = ""
    doubt: str = ""
    in_file_order: bool = False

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
        names = ["sample" if self.in_file_order and name in WITHIN else name for name in self.axes]
        order = sorted(range(len(names)), key=lambda axis: AXES.index(names[axis]))
        index = [drops if name == "drop" else slice(None) for name in self.axes]
        if within is not None:
            inner = [axis for axis in order if self.axes[axis] in WITHIN]
            for axis in reversed(inner):
                within, at = divmod(within, self.variable.shape[axis])
                index[axis] = slice(at, at + 1)
        try:
            block: NDArray[Any] = self.variable.read(tuple(index)).transpose(order)
        except UnfoldError:
            raise
        except Exception as error:  # the libraries raise almost anything for a damaged file
            raise UnfoldError(f"It cannot be read ({error}); save it again.") from error
        block = join(block[..., 0], block[..., 1]) if "complex" in self.axes else block
        matrices, antennas, users = self.drop_shape
        return block.astype(np.complex128).reshape(
            -1, matrices if within is None else 1, antennas, users
        )

    def sample(self, count: int) -> NDArray[np.complex128]:
        """Return up to `count` matrices from different drops."""
        drops = np.unique(np.linspace(0, self.size("drop") - 1, count).astype(int))
        within = self.drop_shape[0] // 3  # clear of guard subcarriers, at the ends and the centre
        return np.concatenate([self.read(slice(drop, drop + 1), within)[0] for drop in drops])


def named_layout(variable: Variable, given: Sequence[str]) -> Layout:
    """Return the layout that `data.axes` gives."""
    singular = [name.strip().lower().removesuffix("s") for name in given]
    axes = [one_of("name in data.axes", ALIASES.get(name, name), AXES) for name in singular]
    if variable.cells and len(axes) == len(variable.shape) - variable.cells:  # those of one entry
        first = next((name for name in ("user", "drop") if name not in axes), "sample")
        axes = [first, *["sample"] * (variable.cells - 1), *axes]
    elif variable.cells == 1 and axes[-1] == "drop":  # as if the entries were stacked at the end
        axes = [axes[-1], *axes[:-1]]
    elif variable.writer and len(axes) > len(variable.shape):  # MATLAB drops last axes of one
        variable = _padded(variable, len(axes))
    shape = variable.shape
    unnamed = not variable.is_complex and "complex" not in axes
    if unnamed and len(axes) + 1 == len(shape) and shape[-1] == 2:
        axes.append("complex")
    if len(axes) != len(shape):
        raise UnfoldError(
            f"data.axes has {len(axes)} names for the shape {list(shape)}; give each axis one."
        )
    for name in ("drop", "antenna", "user", "complex"):
        merges = name in ("antenna", "user")
        if axes.count(name) < merges or (axes.count(name) > 1 and not merges):
            raise UnfoldError(f"data.axes names {name} {axes.count(name)} times; name it once.")
    layout = Layout(variable, tuple(axes))
    if "complex" in axes if variable.is_complex else layout.size("complex") != 2:
        raise UnfoldError(
            "A real array, and only that, has an axis of two named complex; "
            "correct data.axes or data.key."
        )
    return layout


def _padded(variable: Variable, axes: int) -> Variable:
    own = len(variable.shape)
    return replace(
        variable,
        shape=variable.shape + (1,) * (axes - own),
        read=lambda at: variable.read(at[:own])[(..., *[None] * (axes - own))],
    )


def by_size(variable: Variable, antennas: int, users: int) -> list[Layout]:
    """Return each layout with one axis of `antennas` entries and one of `users`."""
    tail = () if variable.is_complex else ("complex",)
    shape = variable.shape[: len(variable.shape) - len(tail)]
    found = [
        Layout(variable, (*_axes(shape, n, k, drop), *tail))
        for n, k in np.ndindex(len(shape), len(shape))
        if n != k and (shape[n], shape[k]) == (antennas, users)
        for drop in _drop_axes(shape, n, k)
    ]
    in_entries = [x for x in found if not {"antenna", "user"} & set(x.axes[: variable.cells])]
    return in_entries or found


def _drop_axes(shape: Sequence[int], n: int, k: int) -> list[int | None]:
    """The drops are on the first axis, unless the matrix is; then they could be on any other."""
    rest: list[int | None] = [x for x, size in enumerate(shape) if x not in (n, k) and size > 1]
    return [0] if 0 not in (n, k) else rest or [None]


def _axes(shape: Sequence[int], n: int, k: int, drop: int | None) -> list[str]:
    names = {drop: "drop", n: "antenna", k: "user"}
    return [names.get(axis, "sample") for axis in range(len(shape))]
