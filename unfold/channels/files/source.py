"""The channels of one file or of a glob, split by drop."""

import glob
import itertools
import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from unfold.channels.files.containers import open_variables
from unfold.channels.files.layout import MMNET, Layout, inferred_layout, named_layout
from unfold.channels.files.variables import as_mmnet, choose, listing
from unfold.channels.source import Antennas, ChannelSet, Indices, Matrices, Source, Split, Users
from unfold.errors import MAX_ANTENNAS, MAX_USERS, UnfoldError, whole_number

IN_MEMORY_BYTES = 2**29  # a larger split stays on disk
PART_BYTES = 2**26
OPEN_FILES = 4  # each may hold an unpacked array
GAINS = (1e-15, 1e15)  # of a column that is not normalised: its square must fit float32
Fraction = Annotated[float, Field(ge=0, le=1)]
log = logging.getLogger(__name__)


class Files(Source):
    """The files, in natural order, are one list of drops: training first, test last."""

    path: str
    key: str | tuple[str, str] | None = None
    axes: tuple[str, ...] | None = None
    antennas: Antennas | None = None
    users: Users | None = None
    val_fraction: Fraction = 0.1
    test_fraction: Fraction = 0.2

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.val_fraction + self.test_fraction > 1 and self.test_fraction < 1:
            raise ValueError("val_fraction and test_fraction add up to more than 1; lower one.")
        return self

    def size(self) -> tuple[int, int]:
        return _survey(self, _stamps(self.path)).drop_shape[1:]

    def open(self, split: Split) -> ChannelSet:
        survey = _survey(self, _stamps(self.path))
        total = survey.starts[-1]
        test = max(round(total * self.test_fraction), self.test_fraction > 0)
        val = min(max(round(total * self.val_fraction), self.val_fraction > 0), total - test)
        start, stop = {
            "train": (0, total - test - val),
            "val": (total - test - val, total - test),
            "test": (total - test, total),
        }[split]
        if start == stop:
            raise UnfoldError(
                f"None of the {total} drops is left for {split}; change data.val_fraction or "
                "data.test_fraction, or name another axis drop in data.axes."
            )
        log.info("%s: drops %d to %d of %d", split, start, stop - 1, total)
        shape = (stop - start, *survey.drop_shape)
        if 8 * math.prod(shape) > IN_MEMORY_BYTES:
            for _ in survey.parts(start, stop):  # checks every column before any work begins
                pass
            return ChannelSet(*shape, read=lambda drop, within: survey.pick(start + drop, within))
        h, filled = np.empty(shape, np.complex64), 0
        for part in survey.parts(start, stop):
            h.reshape(-1, *shape[2:])[filled : filled + len(part)] = part
            filled += len(part)
        return ChannelSet(*shape, read=lambda drop, within: h[drop, within])


Stamp = tuple[Path, int, int]


@dataclass(frozen=True)
class _Survey:
    """Which file holds which drops: file n has those from `starts[n]` up to `starts[n + 1]`."""

    source: Files
    files: tuple[Stamp, ...]
    starts: tuple[int, ...]
    drop_shape: tuple[int, int, int]

    def parts(self, start: int, stop: int) -> Iterator[Matrices]:
        """Yield all matrices of a range of drops, in order and a bounded number at a time."""
        together = PART_BYTES // (16 * math.prod(self.drop_shape))
        for file, (first, end) in enumerate(itertools.pairwise(self.starts)):
            low, high = max(start, first) - first, min(stop, end) - first
            for drop in range(low, high, together or 1):
                for within in [None] if together else range(self.drop_shape[0]):
                    yield self._read(file, slice(drop, min(drop + (together or 1), high)), within)

    def pick(self, drops: Indices, within: Indices) -> Matrices:
        """Return single matrices, straight from the files."""
        out = np.empty((len(drops), *self.drop_shape[1:]), np.complex64)
        for n in np.argsort(drops, kind="stable"):  # one file after another
            file = int(np.searchsorted(self.starts, drops[n], "right")) - 1
            drop = int(drops[n]) - self.starts[file]
            out[n] = self._read(file, slice(drop, drop + 1), int(within[n]))[0]
        return out

    def _read(self, file: int, drops: slice, within: int | None) -> Matrices:
        with _naming(self.files[file][0]):
            layout = _open(self.source, self.files[file])[1]
            try:
                block = layout.read(drops, within)
            except UnfoldError:
                raise
            except Exception as error:  # the libraries raise almost anything for a damaged file
                raise UnfoldError(f"It cannot be read ({error}); save it again.") from error
            return _single(block, drops.start, within or 0, self.source.normalize)


def _single(h: NDArray[np.complex128], drop: int, within: int, normalize: str) -> Matrices:
    """Check `[drops, matrices, N, K]`, and return it flat, in float32's precision and range."""
    peak = np.maximum(np.abs(h.real), np.abs(h.imag)).max(2, keepdims=True)
    faults = {"holds NaN": np.isnan(peak), "is infinite": np.isinf(peak), "is all zero": peak == 0}
    if normalize == "none":
        faults["is too weak or too strong for data.normalize=none"] = (peak < GAINS[0]) | (
            peak > GAINS[1]
        )
    for fault, where in faults.items():
        if where.any():
            at = np.argwhere(where)[0]
            raise UnfoldError(
                f"The column of user {at[3]} in drop {drop + at[0]}, matrix {within + at[1]}, "
                f"{fault} (counting from 0); mend or remove it."
            )
    if normalize != "none":  # by a power of two, which changes no digit
        peak = peak if normalize == "column" else peak.max(3, keepdims=True)
        h = h * np.ldexp(1.0, -np.frexp(peak)[1])
    return h.astype(np.complex64).reshape(-1, *h.shape[2:])


def _stamps(pattern: str) -> tuple[Stamp, ...]:
    """Return the files with their sizes and times, so that a changed file is surveyed again."""
    names = [pattern] if Path(pattern).is_file() else glob.glob(pattern, recursive=True)  # noqa: PTH207
    names.sort(
        key=lambda name: [
            int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)
        ]
    )
    paths = [Path(name) for name in names if Path(name).is_file()]
    if not paths:
        raise UnfoldError(
            f"No file matches {pattern}; set data.path to a file or a glob such as 'drops/*.mat'."
        )
    return tuple((path, path.stat().st_size, path.stat().st_mtime_ns) for path in paths)


@lru_cache(maxsize=4)
def _survey(source: Files, files: tuple[Stamp, ...]) -> _Survey:
    name, first = _open(source, files[0])
    counts = []
    for file in files:
        layout = _open(source, file)[1]
        if layout.drop_shape != first.drop_shape:
            raise UnfoldError(
                f"{file[0]} has {layout}, but {files[0][0]} has {first}; narrow data.path."
            )
        counts.append(layout.size("drop"))
    others = f", and {len(files) - 1} more files" if len(files) > 1 else ""
    log.info("Read %s in %s as [%s]%s", name, files[0][0].name, first, others)
    return _Survey(source, files, (0, *itertools.accumulate(counts)), first.drop_shape)


@lru_cache(maxsize=OPEN_FILES)
def _open(source: Files, file: Stamp) -> tuple[str, Layout]:
    with _naming(file[0]):
        variables = open_variables(file[0])
        name, variable = choose(variables, source.key)
        mmnet = as_mmnet(name, variable)
        try:
            if mmnet and source.axes in (None, MMNET):
                layout = Layout(mmnet, MMNET)
            elif source.axes:
                layout = named_layout(variable, source.axes)
            else:
                layout = inferred_layout(variable, source.antennas, source.users)
            _check_sizes(layout, source)
        except UnfoldError as error:
            raise UnfoldError(f"{error} {listing(variables)}") from None
    return name, layout


def _check_sizes(layout: Layout, source: Files) -> None:
    _, antennas, users = layout.drop_shape
    if 0 in layout.variable.shape:
        raise UnfoldError("The array is empty; choose another with data.key.")
    if (source.antennas or antennas, source.users or users) != (antennas, users):
        raise UnfoldError(
            f"[{layout}] contradicts data.antennas or data.users; correct them or data.axes."
        )
    whole_number("The number of antennas", antennas, 1, MAX_ANTENNAS)
    whole_number("The number of users", users, 1, MAX_USERS)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except UnfoldError as error:
        raise UnfoldError(f"{path}: {error}") from None
