"""torch's .pt, through its loader for plain tensors."""

import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray

from unfold.channels.files.stored_array import Index, Variable
from unfold.errors import UnfoldError


def read_torch(path: Path) -> dict[str, Variable]:
    """Return a tensor, or those of a dictionary."""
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
