"""Which file holds which drops, and how each is read."""

import glob
import hashlib
import itertools
import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from unfold.channels.files.choosing import choose, listing
from unfold.channels.files.containers import open_variables
from unfold.channels.files.formats.hdf5 import flush_open_files
from unfold.channels.files.layout import Layout
from unfold.channels.files.readings import reading
from unfold.channels.files.sizes import Sizes
from unfold.channels.files.stored_array import reversed_axes
from unfold.channels.source import Indices, Stamp, stamp
from unfold.errors import MAX_ANTENNAS, MAX_USERS, UnfoldError, whole_number

OPEN_FILES = 4  # each may hold an unpacked array
Block = NDArray[np.complex128]
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """The keys that say how to read each file."""

    key: str | tuple[str, str] | None
    axes: tuple[str, ...] | None
    sizes: Sizes
    files: int


@dataclass(frozen=True)
class Survey:
    """File n has the drops from `starts[n]` up to `starts[n + 1]`."""

    request: Request
    files: tuple[Stamp, ...]
    starts: tuple[int, ...]
    drop_shape: tuple[int, int, int]
    said: str
    doubts: tuple[str, ...]

    def parts(self, drops: range, most_bytes: int) -> Iterator[tuple[Path, int, int, Block]]:
        """Yield a range in order: a file, the first drop and matrix within it, and their block."""
        together = most_bytes // (16 * math.prod(self.drop_shape))
        for file, (first, end) in enumerate(itertools.pairwise(self.starts)):
            low, high = max(drops.start, first) - first, min(drops.stop, end) - first
            for drop in range(low, high, together or 1):
                for within in [None] if together else range(self.drop_shape[0]):
                    block = self._read(file, slice(drop, min(drop + (together or 1), high)), within)
                    yield self.files[file][0], drop, within or 0, block

    def pick(self, drops: Indices, within: Indices) -> Block:
        """Return single matrices as they are in the files."""
        out = np.empty((len(drops), *self.drop_shape[1:]), complex)
        for n in np.argsort(drops, kind="stable"):  # one file after another
            file = int(np.searchsorted(self.starts, drops[n], "right")) - 1
            drop = int(drops[n]) - self.starts[file]
            out[n] = self._read(file, slice(drop, drop + 1), int(within[n]))[0, 0]
        return out

    def sample(self, drops: range, count: int) -> Block:
        """Return up to `count` matrices from all over a range, with both of its ends."""
        most = max(1, 2**22 // math.prod(self.drop_shape[1:]))
        count = min(count, len(drops) * self.drop_shape[0], most)
        chosen = np.linspace(drops.start, drops.stop - 1, count).round().astype(np.int64)
        return self.pick(chosen, np.arange(count) * 7919 % self.drop_shape[0])

    @cached_property
    def digest(self) -> str:
        """That of all matrices, whatever else the files hold."""
        total = hashlib.sha256(str(self.drop_shape).encode())
        for *_, block in self.parts(range(self.starts[-1]), 2**26):
            total.update(np.ascontiguousarray(block).data)
        return total.hexdigest()

    def _read(self, file: int, drops: slice, within: int | None) -> Block:
        with naming(self.files[file][0]):
            return _open(self.request, self.files[file])[1].read(drops, within)


def stamps(pattern: str) -> tuple[Stamp, ...]:
    """Return the files with their sizes and times, so that a changed file is surveyed again."""
    names = [pattern] if Path(pattern).is_file() else glob.glob(pattern, recursive=True)  # noqa: PTH207
    names.sort(key=lambda name: [int(x) if x.isdecimal() else x for x in re.split(r"(\d+)", name)])
    paths = [Path(name) for name in names if Path(name).is_file()]
    if not paths:
        raise UnfoldError(
            f"No file matches {pattern}; set data.path to a file or a glob such as 'drops/*.mat'."
        )
    flush_open_files(paths)
    return tuple(map(stamp, paths))


@lru_cache(maxsize=4)
def survey(request: Request, files: tuple[Stamp, ...]) -> Survey:
    """Open each file once, and say what was read."""
    name, first = _open(request, files[0])
    counts = []
    for file in files:
        layout = _open(request, file)[1]
        if layout.drop_shape != first.drop_shape:
            raise UnfoldError(
                f"{file[0]} has {layout}, but {files[0][0]} has {first}; narrow data.path."
            )
        counts.append(layout.size("drop"))
    others = f", and {len(files) - 1} more files" if len(files) > 1 else ""
    tool = f", the layout of {first.tool}" if first.tool else ""
    said = f"Read {name} in {files[0][0].name} as [{first}]{others}{tool}."
    said = f"{said} {first.variable.note}".strip()
    log.info("%s", said)
    _, antennas, users = first.drop_shape
    guess = f"The reading is a guess, and {first.doubt}; data.axes settles it."
    doubts = [guess] if first.doubt else []
    if (users := request.sizes.pick or users) > 1.5 * antennas:
        doubts.append(
            f"{users} users on {antennas} antennas cannot be told apart; "
            "check data.axes, or draw fewer with data.pick_users."
        )
    for doubt in doubts:
        log.warning("Warning: %s", doubt)
    starts = (0, *itertools.accumulate(counts))
    return Survey(request, files, starts, first.drop_shape, said, tuple(doubts))


@lru_cache(maxsize=OPEN_FILES)
def _open(request: Request, file: Stamp) -> tuple[str, Layout]:
    with naming(file[0]):
        variables = open_variables(file[0], request.sizes.want)
        name, variable = choose(variables, request.key)
        # With h5py's name for it comes h5py's order of the axes.
        if variable.writer == "octave_hdf5" and "/value" in str(request.key):
            variable = replace(reversed_axes(variable), writer="", plain_hdf5=True)
        if 0 in variable.shape:
            raise UnfoldError(
                f"{name} is empty; choose another with data.key. {listing(variables)}"
            )
        try:
            layout = reading(name, variable, request.axes, request.sizes, request.files)
        except UnfoldError as error:
            error.args = (f"{error} {listing(variables)}",)
            raise
        _, antennas, users = layout.drop_shape
        whole_number("The number of antennas", antennas, 1, MAX_ANTENNAS)
        if users > MAX_USERS and not request.sizes.pick:
            raise UnfoldError(
                f"[{layout}] has {users:,} users; draw from them with data.pick_users=16."
            )
    return name, layout


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before an error."""
    try:
        yield
    except UnfoldError as error:
        error.args = (f"{path}: {error}",)
        raise
