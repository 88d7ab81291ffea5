"""Open .npy, .npz, .mat, HDF5 and .pt files as named arrays. No code in a file is ever run.

NumPy's pickles are refused, and .pt files go through torch's loader for plain tensors. Arrays stay
on disk, and are read in parts, unless the format compresses them as a whole.
"""

import math
import struct
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import torch
from numpy.typing import NDArray

from unfold.errors import UnfoldError, check_memory, one_of

Index = tuple[int | slice, ...]
MAP_ABOVE = 2**26  # smaller members of an archive are loaded, which verifies their checksum


@dataclass(frozen=True)
class Variable:
    """A numeric array. `shape` and `read` have the axes as the program that wrote it shows them.

    `plain_hdf5` marks a file that does not say which program that was.
    """

    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[Index], NDArray[Any]]
    plain_hdf5: bool = False


def open_variables(path: Path) -> dict[str, Variable]:
    """Return the numeric arrays in a file, by name."""
    openers = {".npy": _npy, ".npz": _npz, ".mat": _mat, ".pt": _torch, ".pth": _torch}
    openers |= dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), _hdf5)
    try:
        opener = (
            _hdf5
            if h5py.is_hdf5(path)
            else openers[one_of("file type", path.suffix.lower(), openers)]
        )
        return opener(path)
    except UnfoldError:
        raise
    except Exception as error:  # the libraries raise almost anything for a damaged file
        raise UnfoldError(
            f"It cannot be read ({error}); save the channels again as a numeric array."
        ) from error


def _numeric(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "fciu" or _parts(dtype) is not None


def _parts(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """Return the field names of a compound complex type, such as MATLAB's."""
    names = {name.lower(): name for name in dtype.names or ()}
    pairs = (("real", "imag"), ("re", "im"), ("r", "i"))
    return next(((names[re], names[im]) for re, im in pairs if names.keys() == {re, im}), None)


def _variable(
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    array: Callable[[], Any],
    *,
    plain_hdf5: bool = False,
) -> Variable:
    parts = _parts(dtype)

    def read(index: Index) -> NDArray[Any]:
        block: NDArray[Any] = np.asarray(array()[index])
        return block if parts is None else join(block[parts[0]], block[parts[1]])

    return Variable(tuple(shape), dtype.kind == "c" or parts is not None, read, plain_hdf5)


def join(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[np.complex128]:
    """Return real + i · imaginary, with NaN and infinity left as they are."""
    out = np.empty(real.shape, np.complex128)
    out.real, out.imag = real, imaginary
    return out


def reversed_axes(variable: Variable) -> Variable:
    """Return the variable with MATLAB's order of axes in place of HDF5's."""
    return Variable(
        variable.shape[::-1], variable.is_complex, lambda index: variable.read(index[::-1]).T
    )


def _in_memory(name: str, size: int, load: Callable[[], Any]) -> Callable[[], Any]:
    def checked() -> Any:
        check_memory(
            f"Unpacking {name}",
            size,
            "Save it as .npy, HDF5 or MATLAB v7.3, which are read in parts.",
        )
        return load()

    return cache(checked)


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
    if not _numeric(dtype) or 0 in shape:
        return None
    array = np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")
    return _variable(shape, dtype, lambda: array)


def _npy(path: Path) -> dict[str, Variable]:
    variable = _mapped(path, 0)
    return {} if variable is None else {"array": variable}


def _npz(path: Path) -> dict[str, Variable]:
    def load(name: str) -> Any:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in (each for each in archive.infolist() if each.filename.endswith(".npy")):
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                shape, _, dtype = _header(file)
            if member.compress_type == zipfile.ZIP_STORED and member.file_size > MAP_ABOVE:
                if variable := _mapped(path, _member_start(path, member)):
                    variables[name] = variable
            elif _numeric(dtype):
                variables[name] = _variable(
                    shape, dtype, _in_memory(name, member.file_size, partial(load, name))
                )
    return variables


def _member_start(path: Path, member: zipfile.ZipInfo) -> int:
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)  # the lengths of the name and the extra field
        return member.header_offset + 30 + int(sum(struct.unpack("<HH", file.read(4))))


def _mat(path: Path) -> dict[str, Variable]:
    variables = {}
    listed = [
        (name, shape)
        for name, shape, kind in scipy.io.whosmat(path)
        if kind in ("single", "double") or "int" in kind
    ]
    for name, shape in listed:
        # Only loading tells whether a v5 variable is complex.
        load = _in_memory(
            name, 8 * math.prod(shape), partial(scipy.io.loadmat, path, variable_names=[name])
        )
        array = load()[name]
        variables[name] = _variable(shape, array.dtype, partial(np.asarray, array))
    return variables


def _hdf5(path: Path) -> dict[str, Variable]:
    file, variables = h5py.File(path, "r", locking=False), {}
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB" or path.suffix.lower() == ".mat"

    def visit(name: str, item: Any) -> None:
        if (
            isinstance(item, h5py.Dataset)
            and item.shape
            and _numeric(item.dtype)
            and name[0] != "#"
        ):
            matlab = from_matlab or "MATLAB_class" in item.attrs
            variable = _variable(item.shape, item.dtype, lambda: item, plain_hdf5=not matlab)
            variables[name] = reversed_axes(variable) if matlab else variable

    file.visititems(visit)
    return variables


def _torch(path: Path) -> dict[str, Variable]:
    try:
        content = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except Exception:  # whatever the restricted loader refuses or trips over
        raise UnfoldError(
            "It is damaged, or holds pickled objects, which are never loaded; "
            "save a tensor or a dictionary of tensors."
        ) from None

    def read(tensor: torch.Tensor, index: Index) -> NDArray[Any]:
        wide = torch.complex128 if tensor.is_complex() else torch.float64
        return tensor[index].to(wide).numpy(force=True)

    named = content if isinstance(content, dict) else {"tensor": content}
    return {
        str(name): Variable(tuple(tensor.shape), tensor.is_complex(), partial(read, tensor))
        for name, tensor in named.items()
        if isinstance(tensor, torch.Tensor)
    }
