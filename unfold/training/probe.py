"""Check that a detector that is rebuilt from its schedule gives what the trained one gave."""

import copy
import warnings

import torch
from torch import Tensor

from unfold.detectors.base import Detector
from unfold.detectors.modes import evaluating, reseed
from unfold.detectors.weights import UNLISTED
from unfold.errors import UnfoldError, UnfoldWarning
from unfold.training.data import MimoData

CHANNELS = 16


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
