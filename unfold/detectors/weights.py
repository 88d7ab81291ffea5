"""A detector's tensors beside its sequences and arrays, such as those of a network.

They are held as the bytes of a safetensors file, so reading them runs no code.
"""

import json
from collections.abc import Collection, Mapping

import safetensors.torch
import torch
from torch import Tensor, nn

from unfold.errors import UnfoldError

UNLISTED = "list each setting that shapes the detector in its option_names"


class MissingWeights(UnfoldError):
    """A schedule lacks the weights of its detector."""


def tensors_of(module: nn.Module, beside: Collection[str]) -> dict[str, Tensor]:
    """Return the parameters and buffers, without those of the submodules named in `beside`."""
    every = [*module.named_parameters(), *module.named_buffers()]
    return {name: x for name, x in every if name.partition(".")[0] not in beside}


def packed(tensors: Mapping[str, Tensor]) -> bytes:
    """Return the content of the file. A complex tensor gets a last axis of two, and is listed."""
    ready = {name: x for name, x in tensors.items() if not nn.parameter.is_lazy(x)}
    copies = {
        name: x.detach().cpu().resolve_conj().contiguous().clone() for name, x in ready.items()
    }
    pairs = {name: torch.view_as_real(x) for name, x in copies.items() if x.is_complex()}
    metadata = {"complex": json.dumps(sorted(pairs))} if pairs else None
    return safetensors.torch.save(copies | pairs, metadata)


@torch.no_grad()
def restore(module: nn.Module, beside: Collection[str], content: bytes) -> None:
    """Give `module` the tensors of a file, or refuse one that was written for another."""
    try:
        stored = safetensors.torch.load(content)
    except safetensors.SafetensorError as error:
        raise UnfoldError(f"The weights are damaged ({error}); export them again.") from None
    own = tensors_of(module, beside)
    for name, x in own.items():
        if name not in stored and isinstance(x, nn.Parameter) and not nn.parameter.is_lazy(x):
            raise UnfoldError(f"The weights lack {name}; {UNLISTED}.")
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    listed = json.loads(header.get("__metadata__", {}).get("complex", "[]"))
    for name, value in stored.items():
        if name in listed or (name in own and own[name].is_complex()):
            value = torch.view_as_complex(value)
        _put(module, name, value)


def _put(module: nn.Module, name: str, value: Tensor) -> None:
    path, _, leaf = name.rpartition(".")
    owner = dict(module.named_modules()).get(path)
    if owner is not None and leaf in owner._buffers:  # it may start empty, or as None
        setattr(owner, leaf, value)
        return
    parameter = getattr(owner, leaf, None)
    if not isinstance(parameter, nn.Parameter):
        raise UnfoldError(f"The weights hold {name}, which the detector lacks; {UNLISTED}.")
    if isinstance(parameter, nn.UninitializedParameter):
        parameter.materialize(value.shape)
    if parameter.shape != value.shape:
        raise UnfoldError(
            f"The weights have {list(value.shape)} for {name}, and the detector "
            f"{list(parameter.shape)}; {UNLISTED}."
        )
    parameter.data = value
