"""Measure a detector without changing it, and make its random numbers repeatable."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn


def reseed(seed: int) -> None:
    """Seed what dropout draws from. `torch.manual_seed` is slow where CUDA has not started."""
    (torch.manual_seed if torch.cuda.is_initialized() else torch.default_generator.manual_seed)(
        seed
    )


@contextmanager
def evaluating(detector: nn.Module, device: str | None = None) -> Iterator[None]:
    """Turn off gradients and dropout for a while, and afterwards put back modes and buffers."""
    before = {module: (module.training, dict(module._buffers)) for module in detector.modules()}
    values = [(x, x.clone()) for x in detector.buffers() if not nn.parameter.is_lazy(x)]
    home = next((x.device for x in (*detector.parameters(), *detector.buffers())), None)
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        try:
            detector.eval().to(device)
            yield
        finally:
            detector.to(home if device else None)
            for module, (mode, buffers) in before.items():
                module.training = mode
                module._buffers.update(buffers)
            for buffer, value in values:
                if not torch.equal(buffer, value):
                    buffer.data = value
