"""Check that a detector gives the same when it is rebuilt, and in both back ends."""

import copy
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from unfold.channels.link import Batch
from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.base import Detector
from unfold.detectors.catalogue import algorithm_class
from unfold.detectors.modes import evaluating, reseed
from unfold.detectors.schedule import Schedule
from unfold.detectors.weights import UNLISTED
from unfold.errors import UnfoldError, UnfoldWarning
from unfold.export.reading import adapted, build
from unfold.training.data import MimoData

CHANNELS = 16
MOST_LAYERS, FEW_LAYERS = 200, 5  # that are compared with the kernel: one by one, or at their end


def probe(detector: Detector, data: MimoData) -> Tensor:
    """Return the estimates for a small batch that is the same throughout a run.

    They come from the CPU, since chaos would grow the rounding in which another device differs.
    """
    batch = data.draw("validation", 1, CHANNELS, data.settings.snr_db).batch
    if not all(parameter.is_cpu for parameter in detector.parameters()):
        detector = copy.deepcopy(detector).cpu()
    quiet = warnings.catch_warnings(action="ignore", category=UnfoldWarning)
    with evaluating(detector), quiet:
        reseed(0)  # a detector may draw random numbers
        x: Tensor = detector(*batch[:3])
    return x.nan_to_num()


def check_same(rebuilt: Detector, expected: Tensor, data: MimoData) -> None:
    """Refuse a detector that differs on more than a few vectors."""
    close = torch.isclose(probe(rebuilt, data), expected, rtol=1e-3, atol=1e-3).all(-1)
    if close.float().mean() < 0.9:
        raise UnfoldError(
            f"Rebuilt from its schedule, {type(rebuilt).__name__} gives other estimates; keep its "
            f"tensors as parameters or buffers, and {UNLISTED}."
        )


def check_kernel(schedule: Schedule, batch: Batch) -> None:
    """Refuse a kernel that does not compute what the torch definition does.

    Chaos grows rounding over many layers. A fault shows as a jump in one, in double precision.
    """
    y, h = (x.to(torch.complex128) for x in (batch.y[:, :4], batch.h))
    noise_var = batch.noise_var.maximum(1e-3 * y.abs().square().mean((1, 2)))  # Less is unstable.
    inputs, outputs = (y, h, noise_var), []
    kind = algorithm_class(schedule.algorithm)
    if "effort" in kind.run_options:
        schedule = adapted(schedule, max_layers=FEW_LAYERS)
    elif schedule.weights is None:
        most = MOST_LAYERS if issubclass(kind, Apsm) else FEW_LAYERS
        schedule = schedule.at_depth(min(schedule.layers, most))
    for backend in ("native", "torch"):
        with evaluating(detector := build(schedule, backend)):
            if isinstance(detector, Apsm):
                detector.variant = replace(detector.variant, best_every=0)
                layers = list(detector.trace(*inputs))
            else:
                layers = [detector.llr(*inputs).flatten(2).tanh()]
        outputs.append(torch.stack([torch.zeros_like(layers[0]), *layers]))
    error = (outputs[0] - outputs[1]).abs().amax(-1)
    if ((error[:-1] < 1e-11) & ~(error[1:] < 1e-5)).any(0).float().mean() > 0.3:
        raise UnfoldError(
            f"The kernel differs from the torch definition of {kind.__name__}, so an edit of that "
            "would be ignored; train with model.backend=torch, and load with that back end."
        )
