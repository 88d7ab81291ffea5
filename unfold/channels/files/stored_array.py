"""A numeric array in a file, which is read in parts where the format allows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfold.errors import check_memory

Index = tuple[int | slice, ...]


@dataclass(frozen=True)
class Variable:
    """`shape` and `read` have the axes as the program that wrote the array shows them.

    `plain_hdf5` marks a file that does not say which program that was, and `writer` is "matlab" or
    "octave_hdf5" for those. The first `cells` axes run over the entries of cell or struct arrays.
    `note` tells what was left out. A variable with a `fault` cannot be read, and that says why.
    """

    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[Index], NDArray[Any]]
    plain_hdf5: bool = False
    writer: str = ""
    nested: bool = False
    cells: int = 0
    note: str = ""
    fault: str = ""


def unreadable(fault: str) -> Variable:
    """Return a variable that is refused only if it is chosen."""
    return Variable((), False, lambda _: np.empty(0), fault=fault)


def is_numeric(dtype: np.dtype[Any]) -> bool:
    """Tell whether arrays of this type can hold channels."""
    return dtype.kind in "fciu" or _parts(dtype) is not None


def _parts(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """Return the field names of a compound complex type, such as MATLAB's."""
    names = {name.lower(): name for name in dtype.names or ()}
    pairs = (("real", "imag"), ("re", "im"), ("r", "i"))
    return next(((names[re], names[im]) for re, im in pairs if names.keys() == {re, im}), None)


def of_array(
    shape: tuple[int, ...], dtype: np.dtype[Any], array: Callable[[], Any], **marks: Any
) -> Variable:
    """Return the variable behind `array`, which gives anything that can be sliced."""
    parts = _parts(dtype)

    def read(index: Index) -> NDArray[Any]:
        block: NDArray[Any] = np.asarray(array()[index])
        return block if parts is None else join(block[parts[0]], block[parts[1]])

    return Variable(tuple(shape), dtype.kind == "c" or parts is not None, read, **marks)


def join(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[np.complex128]:
    """Return real + i · imaginary, with NaN and infinity left as they are."""
    out = np.empty(real.shape, np.complex128)
    out.real, out.imag = real, imaginary
    return out


def reversed_axes(variable: Variable) -> Variable:
    """Return the variable with MATLAB's order of axes in place of HDF5's."""
    return replace(variable, shape=variable.shape[::-1], read=lambda at: variable.read(at[::-1]).T)


def in_memory(name: str, size: int, load: Callable[[], Any]) -> Callable[[], Any]:
    """Return `load`, made to run once and only within the memory limit."""

    def checked() -> Any:
        remedy = "Save it as .npy, HDF5 or MATLAB v7.3, which are read in parts."
        check_memory(f"Unpacking {name}", size, remedy)
        return load()

    return cache(checked)
