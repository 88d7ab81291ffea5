"""The text that Octave's `save` writes by default, also gzipped. It is read in one pass."""

import gzip
import json
import math
import re
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfold.channels.files.nested import Budget, Cell, Node, TooLarge
from unfold.channels.files.stored_array import of_array, unreadable
from unfold.errors import UnfoldError

MAX_BYTES, PIECE = 2**31, 2**20
START = re.compile(rb"(\xef\xbb\xbf)?\s*[#%] *(Created by Octave|name:)|Octave-1-")
KEY = re.compile(rb"\s*[#%] *(\w+): *([^\r\n]*)\r?\n?")
NAME = re.compile(rb"[#%] *name:")
CAPTURED = re.compile(rb"[#%] *(name|length):")
MARK = re.compile(rb"[#%]|\Z")
SPACE = re.compile(rb"\s|\Z")
SIZES = re.compile(rb"[ \d]*")
AS_SPACES = bytes.maketrans(b"(),", b"   ")


def is_octave(path: Path) -> bool:
    """Tell by the content, since Octave gives its files any ending."""
    return bool(START.match(_as_utf8(_content(path, 400))))


def read_octave(path: Path) -> dict[str, Node]:
    """Return the matrices, cells and structs."""
    text = _content(path, MAX_BYTES + 1)
    if text.startswith(b"Octave-1-"):
        raise UnfoldError("Octave's own binary format is not read; use save -v7 or save -hdf5.")
    if len(text) > MAX_BYTES:
        raise UnfoldError(f"Octave text has a limit of {MAX_BYTES >> 30} GiB; use save -hdf5.")
    return parse(_as_utf8(text))


def _as_utf8(text: bytes) -> bytes:
    """An editor may have saved the file in UTF-16 or UTF-32, with or without a byte-order mark."""
    encoding = json.detect_encoding(text[:4])
    return text if encoding.startswith("utf-8") else text.decode(encoding, "replace").encode()


def _content(path: Path, most: int) -> bytes:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    with gzip.open(path) if zipped else path.open("rb") as file:
        pieces = []
        while most > 0 and (piece := file.read(min(most, PIECE))):
            pieces.append(piece)
            most -= len(piece)
    return b"".join(pieces)


def parse(text: bytes) -> dict[str, Node]:
    """Return the variables of a text. Their numbers are converted when they are first read."""
    parser, tree = _Parser(text), dict[str, Node]()
    while (name := parser.next_name()) is not None:
        try:
            tree[name] = parser.value(0, Budget())
        except TooLarge as error:  # only reading all of it would show where it ends
            tree[name] = unreadable(f"{error}; save the channels first, as one numeric array")
            break
    return tree


class _Parser:
    def __init__(self, text: bytes) -> None:
        self.text, self.at = text, 0

    def fail(self, what: str, at: int | None = None) -> UnfoldError:
        line = self.text.count(b"\n", 0, self.at if at is None else at) + 1
        return UnfoldError(f"Near line {line}, {what}; save the file again.")

    def next_name(self) -> str | None:
        """Pass whatever is left of the last variable."""
        if not (found := NAME.search(self.text, self.at)):
            return None
        self.at = found.start()
        return self.key("name")

    def key(self, name: str) -> str | None:
        found = KEY.match(self.text, self.at)
        if not found or found[1] != name.encode():
            return None
        self.at = found.end()
        return found[2].decode("latin-1").strip()

    def number(self, name: str) -> int | None:
        value = self.key(name)
        if value is not None and not (value.isascii() and value.isdecimal() and len(value) < 16):
            raise self.fail(f"{name} is {value[:20]!r}, which is no count")
        return None if value is None else int(value)

    def shape(self) -> tuple[tuple[int, ...], str]:
        """Return the sizes, and the order of the numbers: by rows after `rows`, else by columns."""
        if (axes := self.number("ndims")) is not None:
            line = SIZES.match(self.text, self.at)
            assert line is not None
            sizes, self.at = line[0].split(), line.end()
            if len(sizes) == axes <= 32 and all(len(size) < 16 for size in sizes):
                return tuple(map(int, sizes)), "F"
        elif (rows := self.number("rows")) is not None and (
            columns := self.number("columns")
        ) is not None:
            return (rows, columns), "C"
        raise self.fail("the sizes are missing")

    def members(self, count: int, depth: int, budget: Budget) -> list[tuple[str, Node]]:
        budget.spend(count, depth)
        members = []
        for _ in range(count):
            if (name := self.next_name()) is None:
                raise self.fail("the file ends inside a cell or a struct", len(self.text))
            members.append((name, self.value(depth + 1, budget)))
        return members

    def value(self, depth: int, budget: Budget) -> Node:
        if (kind := self.key("type")) is None:
            raise self.fail("a variable has no type")
        kind = kind.removeprefix("global ")
        if kind == "cell":
            shape = self.shape()[0]
            return Cell(shape, [node for _, node in self.members(math.prod(shape), depth, budget)])
        if kind in ("struct", "scalar struct", "class"):
            self.key("classname")
            if (count := self.number("length")) is None:
                self.shape()
                count = self.number("length")
            return dict(self.members(count or 0, depth, budget))
        if re.fullmatch(r"(float )?(complex )?matrix|u?int\d+ matrix", kind):
            return self.matrix("complex" in kind, "float" in kind)
        if kind.endswith("string"):
            self.skip_string()
        elif kind == "function handle" and (found := CAPTURED.search(self.text, self.at)):
            self.at = found.start()
            self.members(self.number("length") or 0, depth, budget)
        return None

    def skip_string(self) -> None:
        """Text goes by its length, since it may hold anything."""
        if (rows := self.number("elements")) is None:
            if (found := KEY.match(self.text, self.at)) and found[1] == b"ndims":
                length = math.prod(self.shape()[0])
                self.at = min(self.at + length, len(self.text))
            return
        for _ in range(rows):
            if (size := self.number("length")) is None:
                raise self.fail("a string has no length")
            self.at = min(self.at + size, len(self.text))

    def matrix(self, is_complex: bool, single: bool) -> Node:
        shape, order = self.shape()
        found = MARK.search(self.text, self.at)
        assert found is not None
        start, self.at = self.at, found.start()
        load = cache(partial(self.numbers, start, self.at, shape, order, is_complex, single))
        dtype = np.dtype(complex if is_complex else float)
        return of_array(shape, dtype, load, writer="matlab") if all(shape) else None

    def numbers(
        self,
        start: int,
        stop: int,
        shape: tuple[int, ...],
        order: Any,
        is_complex: bool,
        single: bool,
    ) -> NDArray[Any]:
        parts, at = [np.empty(0)], start
        while at < stop:
            found = SPACE.search(self.text, min(at + PIECE, stop), stop)
            assert found is not None
            text = self.text[at : found.start()]
            words = text.translate(AS_SPACES).replace(b"NA", b"nan").split()
            try:
                parts.append(np.fromiter(map(float, words), float, len(words)))
            except ValueError:
                raise self.fail("a matrix holds something other than numbers", at) from None
            at = found.end()
        values, due = np.concatenate(parts), math.prod(shape) * (1 + is_complex)
        if len(values) != due:
            raise self.fail(f"a matrix has {len(values):,} numbers where {due:,} are due", start)
        values = values.astype(np.float32).astype(float) if single else values
        return (values.view(complex) if is_complex else values).reshape(shape, order=order)
