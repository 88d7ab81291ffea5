"""HDF5: plain, as MATLAB's v7.3, and as Octave's `save -hdf5`. The last two reverse the axes."""

import math
import os
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from unfold.channels.files.nested import Budget, Cell, Node, limited
from unfold.channels.files.stored_array import is_numeric, of_array, reversed_axes


def read_hdf5(path: Path) -> dict[str, Node]:
    """Return the file's variables. A plain file's go by their whole path, as group/H."""
    # HDF5 shares a file among all handles of one driver, and then refuses those whose settings
    # differ. With a driver of its own, this handle meets none of the user's.
    try:
        file = h5py.File(path, "r", driver="stdio", locking=False)
    except OSError:  # the newest format marks a file that is open for writing, which this ignores
        file = h5py.File(path.open("rb"), "r")
    tree, seen = dict[str, Node](), set[Any]()
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB" or path.suffix.lower() == ".mat"
    for name, item in _members(file):
        if "OCTAVE_NEW_FORMAT" in item.attrs or _is_octave(item):
            tree[name] = limited(partial(_octave, item, 0))
        elif from_matlab or "MATLAB_class" in item.attrs:
            tree[name] = limited(partial(_matlab, item, 0))
        elif fault := limited(partial(_plain, name, item, tree, seen, 0)):
            tree[name] = fault
    return tree


def flush_open_files(paths: Sequence[Path]) -> None:
    """Put on disk what this process has written to any of `paths` and still holds in memory."""
    for handle in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        if handle.get_intent() & h5py.h5f.ACC_RDWR:
            written = Path(os.fsdecode(handle.name))
            if written.exists() and any(written.samefile(path) for path in paths):
                h5py.h5f.flush(handle)


def _members(group: Any) -> Iterator[tuple[str, Any]]:
    """Links to elsewhere are not followed, and MATLAB's store of cell entries is left out."""
    for key in group.id:  # as bytes, since h5py's own look-ups fail on a name that is not UTF-8
        if key[:1] != b"#" and group.id.links.get_info(key).type == h5py.h5l.TYPE_HARD:
            try:
                name = key.decode()
            except UnicodeDecodeError:
                name = key.decode("latin-1")
            yield name, group[key]


def _dtype(item: Any) -> Any:
    """Return the type of a dataset, unless NumPy has none like it, as for 24-bit integers."""
    try:
        return item.dtype if isinstance(item, h5py.Dataset) else None
    except (TypeError, ValueError):
        return None


def _array(item: Any, writer: str) -> Node:
    if _dtype(item) is None or not item.shape or not is_numeric(item.dtype):
        return None
    variable = of_array(item.shape, item.dtype, lambda: item, plain_hdf5=not writer, writer=writer)
    return reversed_axes(variable) if writer else variable


def _plain(
    name: str, item: Any, tree: dict[str, Node], seen: set[Any], depth: int, budget: Budget
) -> None:
    if item.id in seen:
        return
    seen.add(item.id)
    if isinstance(item, h5py.Group):
        budget.spend(len(item), depth)
        for inner, member in _members(item):
            _plain(f"{name}/{inner}", member, tree, seen, depth + 1, budget)
    else:
        tree[name] = _array(item, "matlab" if "MATLAB_class" in item.attrs else "")


def _matlab(item: Any, depth: int, budget: Budget) -> Node:
    if isinstance(item, h5py.Group):
        budget.spend(len(item), depth)
        if "MATLAB_sparse" in item.attrs:
            return None
        return {name: _matlab(field, depth + 1, budget) for name, field in _members(item)}
    if _dtype(item) is None or "MATLAB_empty" in item.attrs:
        return None
    if h5py.check_ref_dtype(item.dtype):  # a cell, or a field of a struct array
        budget.spend(item.size, depth)
        file = item.file
        entries = [_matlab(file[to], depth + 1, budget) if to else None for to in item[()].flat]
        return Cell(item.shape[::-1], entries)
    return None if "MATLAB_int_decode" in item.attrs else _array(item, "matlab")  # text, logical


def _is_octave(item: Any) -> bool:
    return isinstance(item, h5py.Group) and len(item) == 2 and set(item) == {"type", "value"}


def _octave(item: Any, depth: int, budget: Budget) -> Node:
    if not _is_octave(item) or "OCTAVE_EMPTY_MATRIX" in item.attrs:
        return None
    parts = dict(_members(item))
    kind, value = bytes(parts["type"][()]).decode().strip("\0"), parts["value"]
    if kind == "cell":
        shape = tuple(int(size) for size in value["dims"][()][::-1])
        budget.spend(math.prod(shape), depth)
        entries = {int(name[1:]): entry for name, entry in _members(value) if name[0] == "_"}
        return Cell(
            shape, [_octave(entries[n], depth + 1, budget) for n in range(math.prod(shape))]
        )
    if kind.endswith("struct"):
        budget.spend(len(value), depth)
        return {name: _octave(field, depth + 1, budget) for name, field in _members(value)}
    return _array(value, "octave_hdf5") if kind.endswith("matrix") and "bool" not in kind else None
