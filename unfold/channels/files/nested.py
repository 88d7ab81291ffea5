"""Turn structs and cell arrays into variables: ch.H for a field, and a leading axis for a cell."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from unfold.channels.files.stored_array import Index, Variable, unreadable
from unfold.errors import UnfoldError

MAX_DEPTH, MAX_ENTRIES = 32, 200_000


@dataclass(frozen=True)
class Cell:
    """A cell or struct array. Its `entries` are in MATLAB's order, the first axis fastest."""

    shape: tuple[int, ...]
    entries: "list[Node]"


Node: TypeAlias = "Variable | Cell | Mapping[str, Node] | None"


class TooLarge(UnfoldError):
    """A variable passes the limits on nesting."""


class Budget:
    """Counts the entries of one variable, so that a reader stops before it has done the work."""

    def __init__(self) -> None:
        self.entries = 0

    def spend(self, entries: int, depth: int) -> None:
        """Allow a container with this many entries, inside `depth` others."""
        self.entries += entries
        if depth >= MAX_DEPTH:
            raise TooLarge(f"is nested past the limit of {MAX_DEPTH} levels")
        if self.entries > MAX_ENTRIES:
            raise TooLarge(f"has more than the limit of {MAX_ENTRIES:,} entries")


def limited(read: Callable[[Budget], Node]) -> Node:
    """Return what `read` does, or a fault, so that the file's other variables stay of use."""
    try:
        return read(Budget())
    except TooLarge as error:
        return unreadable(f"{error}; save the channels as one numeric array")


def flattened(
    tree: Mapping[str, Node], wanted: Callable[[tuple[int, ...]], bool]
) -> dict[str, Variable]:
    """Return the arrays by name. Of a cell's mixed sizes, those that are `wanted` are taken."""
    return {
        name + path: replace(variable, nested=True) if path or variable.cells else variable
        for name, node in tree.items()
        for path, variable in _leaves(node, wanted)
    }


def _leaves(
    node: Node, wanted: Callable[[tuple[int, ...]], bool]
) -> Iterator[tuple[str, Variable]]:
    if isinstance(node, Variable):
        yield "", node
    elif isinstance(node, Cell):
        groups: dict[str, list[Variable]] = {}
        for entry in node.entries:
            for path, variable in _leaves(entry, wanted):
                groups.setdefault(path, []).append(variable)
        for path, members in groups.items():
            yield path, _gathered(node.shape, members, wanted)
    elif node is not None:
        for name, field in node.items():
            for path, variable in _leaves(field, wanted):
                yield f".{name}{path}", variable


def _gathered(
    shape: tuple[int, ...], members: list[Variable], wanted: Callable[[tuple[int, ...]], bool]
) -> Variable:
    total, sound = math.prod(shape), [each for each in members if not each.fault]
    sizes = Counter(each.shape for each in sound)
    fitting = [size for size, _ in sizes.most_common() if len(sizes) == 1 or wanted(size)]
    if not fitting:
        shown = ", ".join(f"{count} of {list(size)}" for size, count in sizes.most_common(4))
        fault = f"has entries of mixed sizes ({shown}); pick some with data.antennas and data.users"
        return unreadable(fault) if sound else members[0]
    taken = [each for each in sound if each.shape == fitting[0]]
    note = next((each.note for each in taken if each.note), "")
    if len(taken) < total:
        shape = (len(taken),)
        note = f"Took the {len(taken)} of {total} entries that are {list(fitting[0])}."
    return replace(_stacked(tuple(size for size in shape if size > 1), taken), note=note)


def _stacked(shape: tuple[int, ...], members: list[Variable]) -> Variable:
    if not shape:
        return replace(members[0], nested=True)
    numbers = np.arange(len(members)).reshape(shape, order="F")

    def read(index: Index) -> NDArray[Any]:
        chosen = np.asarray(numbers[index[: len(shape)]])
        parts = np.stack([members[n].read(index[len(shape) :]) for n in chosen.flat])
        return parts.reshape(*chosen.shape, *parts.shape[1:])

    return replace(
        members[0],
        shape=(*shape, *members[0].shape),
        is_complex=any(each.is_complex for each in members),  # MATLAB stores a zero matrix as real
        read=read,
        cells=len(shape) + members[0].cells,
    )
