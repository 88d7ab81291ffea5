"""The losses of the backprop stage. Each is a function of an output, its batch and the detector."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.channels.link import Batch, draw_prior
from unfold.detectors.base import Output
from unfold.detectors.baselines.lmmse import Lmmse
from unfold.detectors.unfolded import Stabilisers, Unfolded
from unfold.errors import UnfoldError
from unfold.imports import imported_object
from unfold.training.data import Step
from unfold.training.settings import Backprop

MSE_FLOOR = (
    0.02  # in squared half distances: a vector this close is right, and gains nothing from more
)
ENTROPY_FLOOR = 0.01  # in bits, under the root
Loss = Callable[[Any, Batch, Unfolded], Tensor]


class LayerOutput(Output):
    """The output of `layer`, which counts from 1 to `layers`."""

    layer: int
    layers: int


class LastOutput:
    """The fields of `Output` after the last layer. Each is worked out when a loss asks for it."""

    def __init__(self, detector: Unfolded, batch: Batch, prior: Tensor | None = None) -> None:
        self.detector, self.inputs, self.prior = detector, batch[:3], prior
        self.layer = self.layers = detector.period

    @cached_property
    def estimate(self) -> Tensor:
        return self.detector.training_estimate(*self.inputs, self.detector.llr_stabilisers)

    @cached_property
    def llr(self) -> Tensor:
        """With a prior it is LLR + prior. On the LLR alone, the layers learn to leak the prior."""
        more = {} if self.prior is None else {"prior": self.prior}
        llr: Tensor = self.detector.llr(*self.inputs, **more)
        return llr if self.prior is None else llr + self.prior

    @cached_property
    def logits(self) -> Tensor | None:
        if not self.detector.calibrates_llrs:
            return None
        return list(self.detector.layer_outputs(*self.inputs))[-1].logits


def mse(output: Any, batch: Batch, detector: Unfolded) -> Tensor:
    """Return the mean squared error of the real entries."""
    return detector.constellation.to_real(output.estimate - batch.s).square().mean(-1).mean()


def log_mse(output: Any, batch: Batch, detector: Unfolded) -> Tensor:
    """Return the mean over vectors of log(MSE + floor), which hopeless vectors cannot dominate."""
    errors = detector.constellation.to_real(output.estimate - batch.s).square().mean(-1)
    return (errors + MSE_FLOOR * detector.constellation.half_distance**2).log().mean()


def bce(output: Any, batch: Batch, detector: Unfolded, shortfall_weight: float = 0) -> Tensor:
    """Return the root of the bit cross-entropy, so that easy systems in a mix count too.

    What a channel loses against LMMSE counts `shortfall_weight` times more.
    """
    if output.llr is None:
        raise UnfoldError(
            f"{detector.algorithm} has no LLRs by layer; write its layer_outputs, or set "
            "training.backprop.every_layer=false."
        )
    bits = detector.constellation.to_bits(batch.s)

    def by_channel(llr: Tensor) -> Tensor:
        against = torch.where(bits, -llr, llr)
        return torch.nn.functional.softplus(against).mean((1, 2, 3)) / math.log(2)

    entropy = by_channel(output.llr)
    if shortfall_weight:
        linear = by_channel(Lmmse(detector.constellation.name).llr(*batch[:3]))
        entropy = entropy + shortfall_weight * (entropy - linear).relu()
    return (entropy.mean() + ENTROPY_FLOOR).sqrt()


def named_loss(name: str) -> Loss:
    """Return one of ours, or the user's MODULE.FUNCTION."""
    ours: dict[str, Loss] = {"log_mse": log_mse, "mse": mse, "bce": bce}
    return ours.get(name) or imported_object(name)


def backprop_loss(detector: Unfolded, step: Step, settings: Backprop) -> Tensor:
    """Return the configured loss of the last layer, or its mean over all layers."""
    detector.llr_stabilisers = Stabilisers(settings.signal_clip, settings.taper)
    loss, rng, prior = named_loss(settings.loss), np.random.default_rng(step.seed), None
    if loss is bce and detector.takes_prior and rng.random() < settings.prior_share:
        bits = detector.constellation.to_bits(step.batch.s)
        prior = draw_prior(bits.cpu(), rng).to(step.batch.noise_var)
    elif loss is bce:
        loss = partial(bce, shortfall_weight=settings.shortfall_weight)
    every = settings.every_layer and prior is None
    last = [LastOutput(detector, step.batch, prior)]
    outputs = _by_layer(detector, step.batch) if every else last
    terms = [loss(output, step.batch, detector) for output in outputs]
    if not all(isinstance(x, Tensor) and not x.ndim and x.is_floating_point() for x in terms):
        raise UnfoldError(f"{settings.loss} must return one real number, as a tensor.")
    total = terms[0] if len(terms) == 1 else torch.stack(terms).mean()
    if not total.requires_grad:
        raise UnfoldError(
            f"The loss {settings.loss} has no gradient for {detector.algorithm}; choose another "
            "training.backprop.loss, or training=smoothed."
        )
    return total


def _by_layer(detector: Unfolded, batch: Batch) -> list[Any]:
    outputs = [LayerOutput(x.estimate, x.llr, x.logits) for x in detector.layer_outputs(*batch[:3])]
    if len(outputs) == 1 < detector.period:
        raise UnfoldError(
            f"{detector.algorithm} gives one output for its {detector.period} layers; write its "
            "layer_outputs, or set training.backprop.every_layer=false."
        )
    for layer, output in enumerate(outputs, 1):
        output.layer, output.layers = layer, len(outputs)
    return outputs
