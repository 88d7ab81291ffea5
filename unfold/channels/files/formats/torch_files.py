"""torch's .pt, through its loader for plain tensors."""

import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray

from unfold.channels.files.nested import Budget, Cell, Node, limited
from unfold.channels.files.stored_array import Index, Variable
from unfold.errors import UnfoldError


def read_torch(path: Path) -> dict[str, Node]:
    """Return a tensor, or those in dictionaries and lists. A list is read like MATLAB's cell."""
    try:
        content = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except Exception:  # whatever the restricted loader refuses or trips over
        raise UnfoldError(
            "It is damaged, or holds pickled objects, which are never loaded; "
            "save a tensor, or a list or dictionary of tensors."
        ) from None

    def read(tensor: torch.Tensor, index: Index) -> NDArray[Any]:
        wide = torch.complex128 if tensor.is_complex() else torch.float64
        return tensor[index].to(wide).numpy(force=True)

    def node(value: Any, budget: Budget, depth: int = 0) -> Node:
        if isinstance(value, torch.Tensor):
            return Variable(tuple(value.shape), value.is_complex(), partial(read, value))
        if not isinstance(value, dict | list | tuple):
            return None
        budget.spend(len(value), depth)
        if isinstance(value, dict):
            return {str(name): node(x, budget, depth + 1) for name, x in value.items()}
        return Cell((len(value),), [node(x, budget, depth + 1) for x in value])

    named = content if isinstance(content, dict) else {"tensor": content}
    nodes = {str(name): limited(partial(node, value)) for name, value in named.items()}
    return {name: x for name, x in nodes.items() if x is not None}
