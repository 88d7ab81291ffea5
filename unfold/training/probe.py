"""Check that a detector that is rebuilt from its schedule gives what the trained one gave."""

import warnings

import torch
from torch import Tensor

from unfold.detectors.base import Detector
from unfold.detectors.weights import UNLISTED
from unfold.errors import UnfoldError, UnfoldWarning
from unfold.training.data import MimoData
from unfold.training.validation import evaluating

CHANNELS = 16


def probe(detector: Detector, data: MimoData, device: torch.device | str = "cpu") -> Tensor:
    """Return the estimates for a small batch that is the same throughout a run."""
    batch = data.draw("validation", 1, CHANNELS, data.settings.snr_db).batch
    with evaluating(detector), warnings.catch_warnings(action="ignore", category=UnfoldWarning):
        x: Tensor = detector(*(each.to(device) for each in batch[:3]))
    return x.cpu().nan_to_num()


def check_same(rebuilt: Detector, expected: Tensor, data: MimoData, *, exact: bool = True) -> None:
    """Refuse a detector that differs. Another device rounds otherwise, which chaos then grows."""
    close = torch.isclose(probe(rebuilt, data), expected, rtol=1e-3, atol=1e-3).all(-1)
    if close.float().mean() < (0.9 if exact else 0.2):
        raise UnfoldError(
            f"Rebuilt from its schedule, {type(rebuilt).__name__} gives other estimates; keep its "
            f"tensors as parameters or buffers, and {UNLISTED}."
        )
