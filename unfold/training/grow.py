"""Hold the layers still that a step of layer-by-layer training must not change."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from unfold.detectors.unfolded import Unfolded


@contextmanager
def only_moving(detector: Unfolded, layers: range) -> Iterator[None]:
    """Around an optimizer's step, keep all other layers as they are, whatever its momentum."""
    held = [(x, at, x.detach().clone()) for x, at in _outside(detector, layers)]
    for parameter, at, _ in held:
        if parameter.grad is not None:
            parameter.grad.masked_fill_(at, 0)
    yield
    for parameter, at, before in held:
        parameter.detach().copy_(before.where(at, parameter.detach()))


def _outside(detector: Unfolded, layers: range) -> Iterator[tuple[nn.Parameter, Tensor]]:
    """Yield the parameters of single layers, each with a mask of its entries outside `layers`.

    A list of modules or of parameters counts as such if it has one entry for each layer.
    """
    if len(layers) == detector.period:
        return
    outside = torch.tensor([n not in layers for n in range(detector.period)])
    for sequence in detector.sequences.values():
        if (offset := sequence.offset) is not None and sequence.basis is None:
            yield offset, outside.to(offset.device)
    for each in detector.modules():
        if isinstance(each, nn.ModuleList | nn.ParameterList) and len(each) == detector.period:
            own = [set(x.parameters()) if isinstance(x, nn.Module) else {x} for x in each]
            for parameter in set().union(*own) - set().union(*(own[n] for n in layers)):
                yield parameter, torch.tensor(True, device=parameter.device)
