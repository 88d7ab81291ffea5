"""MATLAB's .mat up to v7, through SciPy, which reads a variable whole."""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io

from unfold.channels.files.nested import Budget, Cell, Node, limited
from unfold.channels.files.stored_array import in_memory, is_numeric, of_array, unreadable
from unfold.errors import UnfoldError, check_memory

MATRIX, COMPRESSED = 14, 15  # types of element
CELL, STRUCT, NUMERIC, OPAQUE = 1, 2, range(6, 16), 17  # classes; a string or a table is opaque
LOGICAL = 0x200  # a flag beside the class
# The classes that hold other matrices (cell, struct, object, function, opaque), and how many
# elements come before those.
HEADERS = {1: 3, 2: 5, 3: 6, 16: 3, 17: 4}
PIECE = 2**20


def read_matlab5(path: Path) -> dict[str, Node]:
    """Return the numeric arrays, cells and structs. Variables of other classes are not read."""
    if scipy.io.matlab.matfile_version(path)[0] == 0:  # version 4 has only plain matrices
        variables = scipy.io.loadmat(path)
        return {name: _node(x) for name, x in variables.items() if not name.startswith("__")}
    tree: dict[str, Node] = {}
    with path.open("rb") as file:
        order = "<" if file.read(128)[-2:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            start, length = file.tell() - 8, struct.unpack(f"{order}II", tag)[1]
            form, shape, name = _header(_opened(file, start, order), order)
            load = in_memory(
                name, 8 * math.prod(shape), partial(scipy.io.loadmat, path, variable_names=[name])
            )
            if form in (CELL, STRUCT):
                stream = _opened(file, start, order)
                tree[name] = limited(partial(_container, stream, order, name, load))
            elif form in NUMERIC and name:  # MATLAB keeps its objects' data in a nameless array
                tree[name] = _node(load()[name])  # only loading tells whether it is complex
            file.seek(start + 8 + length)
    return tree


def _opened(file: BinaryIO, start: int, order: str) -> "_Stream":
    """Return the bytes of the variable at `start`, from its matrix tag on."""
    file.seek(start)
    tag = file.read(8)
    if struct.unpack(f"{order}II", tag)[0] == COMPRESSED:
        return _Stream(_inflated(file))
    return _Stream(chain([tag], iter(partial(file.read, PIECE), b"")))


def _header(stream: "_Stream", order: str) -> tuple[int, list[int], str]:
    """Return a variable's class, shape and name. `scipy.io.whosmat` fails on opaque ones."""

    def element() -> bytes:
        kind, length = struct.unpack(f"{order}II", tag := stream.read(8))
        return (
            tag[4 : 4 + (kind >> 16)] if kind >> 16 else stream.read(-(-length // 8) * 8)[:length]
        )

    try:
        if struct.unpack(f"{order}II", stream.read(8))[0] != MATRIX:
            raise ValueError("a variable is no matrix")
        flags = struct.unpack_from(f"{order}I", element())[0]
        if flags & 0xFF == OPAQUE or flags & LOGICAL:
            return OPAQUE, [], ""
        shape = np.frombuffer(element(), f"{order}i4").tolist()
        return flags & 0xFF, shape, element().decode("latin1")
    except StopIteration:
        raise ValueError("it ends too early") from None


def _container(
    stream: "_Stream", order: str, name: str, load: Callable[[], Any], budget: Budget
) -> Node:
    """SciPy has no limits, so the variable's outline is checked before it loads."""
    with suppress(StopIteration):
        _outline(name, stream, order, budget)
    try:
        return _node(load()[name])
    except UnfoldError:
        raise
    except Exception as error:  # SciPy raises almost anything, and another variable may be the one
        return unreadable(f"cannot be read ({error}); save the channels as one numeric array")


def _inflated(file: BinaryIO) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    while not inflater.eof and (data := inflater.unconsumed_tail or file.read(PIECE)):
        yield inflater.decompress(data, PIECE)
    yield inflater.flush()


class _Stream:
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self.pieces, self.piece = pieces, io.BytesIO()

    def read(self, size: int) -> bytes:
        """Pass `size` bytes, and return the first few hundred."""
        start = b""
        while size:
            if not (data := self.piece.read(size)):
                self.piece = io.BytesIO(next(self.pieces))
            start, size = start + data[: 512 - len(start)], size - len(data)
        return start


def _outline(name: str, stream: _Stream, order: str, budget: Budget) -> None:
    """Count as SciPy reads: by the entries that each container claims, and not by its bytes."""
    due, total = [1], 0  # the matrices still to come at each depth
    header: list[tuple[int, Any]] = []
    while True:
        kind, length = struct.unpack(f"{order}II", tag := stream.read(8))
        if kind in (MATRIX, COMPRESSED):
            while due and not due[-1]:
                due.pop()
            if not due:
                return
            due[-1], header = due[-1] - 1, []
            continue
        if kind >> 16:  # a small element lies within its tag
            length, data = kind >> 16, tag[4:]
        else:
            check_memory(f"Unpacking {name}", total := total + length, "Save it as MATLAB v7.3.")
            data = stream.read(-(-length // 8) * 8)
        header = [*header[:6], (length, np.frombuffer(data, f"{order}u4")[: length // 4].tolist())]
        if len(header) == HEADERS.get(form := header[0][1][0] & 0xFF):
            fields = length // max(header[-2][1][0], 1) if form in (2, 3) else 1
            entries = math.prod(header[1][1]) if form <= 3 else 1
            budget.spend(entries * max(fields, 1), len(due) - 1)
            due.append(entries * fields)


def _node(value: Any) -> Node:
    if type(value) is not np.ndarray or not value.size:
        return None
    if value.dtype.names:
        return {name: _node(value[name]) for name in value.dtype.names}
    if value.dtype == object:
        return Cell(value.shape, [_node(entry) for entry in value.ravel("F")])
    if not is_numeric(value.dtype):
        return None
    return of_array(value.shape, value.dtype, lambda: value, writer="matlab")
