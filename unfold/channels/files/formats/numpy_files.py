"""NumPy's .npy and .npz. Arrays of objects are pickles, and are never loaded."""

import struct
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unfold.channels.files.stored_array import Variable, in_memory, is_numeric, of_array


def _header(file: Any) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    major, _ = np.lib.format.read_magic(file)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    return read(file)


def _mapped(path: Path, start: int) -> Variable | None:
    with path.open("rb") as file:
        file.seek(start)
        shape, fortran, dtype = _header(file)
        offset = file.tell()
    if not is_numeric(dtype) or 0 in shape:
        return None
    array = np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")
    return of_array(shape, dtype, lambda: array)


def read_npy(path: Path) -> dict[str, Variable]:
    """Return the one array, mapped into memory."""
    variable = _mapped(path, 0)
    return {} if variable is None else {"array": variable}


def read_npz(path: Path, map_above: int) -> dict[str, Variable]:
    """Return the members. Those above `map_above` bytes stay on disk unless they are compressed."""

    def load(name: str) -> Any:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in (each for each in archive.infolist() if each.filename.endswith(".npy")):
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                shape, _, dtype = _header(file)
            if member.compress_type == zipfile.ZIP_STORED and member.file_size > map_above:
                if variable := _mapped(path, _member_start(path, member)):
                    variables[name] = variable
            elif is_numeric(dtype):
                variables[name] = of_array(
                    shape, dtype, in_memory(name, member.file_size, partial(load, name))
                )
    return variables


def _member_start(path: Path, member: zipfile.ZipInfo) -> int:
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)  # the lengths of the name and the extra field
        return member.header_offset + 30 + int(sum(struct.unpack("<HH", file.read(4))))
