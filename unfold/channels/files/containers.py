"""Open a file of any of the `formats` as named arrays."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import h5py

from unfold.channels.files.formats import octave_text
from unfold.channels.files.formats.hdf5 import read_hdf5
from unfold.channels.files.formats.matlab5 import read_matlab5
from unfold.channels.files.formats.numpy_files import read_npy, read_npz
from unfold.channels.files.formats.torch_files import read_torch
from unfold.channels.files.nested import Node, flattened
from unfold.channels.files.stored_array import Variable, join, reversed_axes
from unfold.errors import UnfoldError, one_of

__all__ = ["Variable", "join", "open_variables", "reversed_axes"]

MAP_ABOVE = 2**26  # smaller members of an archive are loaded, which verifies their checksum


def open_variables(
    path: Path, wanted: Callable[[tuple[int, ...]], bool] = lambda _: False
) -> dict[str, Variable]:
    """Return the numeric arrays in a file, by name. `wanted` picks among a cell's mixed sizes."""
    try:
        return flattened(_reader(path)(path), wanted)
    except UnfoldError:
        raise
    except Exception as error:  # the libraries raise almost anything for a damaged file
        raise UnfoldError(
            f"It cannot be read ({error}); save the channels again as a numeric array."
        ) from error


def _reader(path: Path) -> Callable[[Path], Mapping[str, Node]]:
    if h5py.is_hdf5(path):
        return read_hdf5
    if octave_text.is_octave(path):
        return octave_text.read_octave
    readers: dict[str, Callable[[Path], Mapping[str, Node]]] = {
        ".npy": read_npy,
        ".npz": partial(read_npz, map_above=MAP_ABOVE),
        ".mat": read_matlab5,
        **dict.fromkeys((".pt", ".pth"), read_torch),
        **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), read_hdf5),
    }
    return readers[one_of("file type", path.suffix.lower(), readers)]
