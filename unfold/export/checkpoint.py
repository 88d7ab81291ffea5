"""Read a training checkpoint, with torch alone and without running any code in it."""

import io
from typing import Any

import torch

from unfold.detectors import weights
from unfold.detectors.catalogue import algorithm_class
from unfold.detectors.schedule import Schedule
from unfold.errors import UnfoldError, check_version
from unfold.export.document import from_document, to_document

FORMAT_VERSION = 3


def read_checkpoint(content: bytes) -> dict[str, Any]:
    """Return a Lightning checkpoint whose "unfold" entry holds the schedule and the progress."""
    try:
        checkpoint = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except Exception:  # a damaged archive raises almost anything
        raise UnfoldError(
            "The checkpoint is damaged, or holds more than tensors; use another one."
        ) from None
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("unfold"), dict):
        raise UnfoldError("This is no checkpoint of apsm-unfold; pass best.ckpt of a training run.")
    check_version("checkpoint", checkpoint["unfold"].get("format_version"), FORMAT_VERSION)
    return checkpoint


def schedule_entries(schedule: Schedule) -> dict[str, Any]:
    """Return what the "unfold" entry holds of a schedule."""
    return {
        "format_version": FORMAT_VERSION,
        "schedule": to_document(schedule),
        "weights": schedule.weights,
    }


def schedule_of(checkpoint: dict[str, Any]) -> Schedule:
    """Return the schedule of a checkpoint, with its weights."""
    document, content = checkpoint["unfold"]["schedule"], checkpoint["unfold"].get("weights")
    try:
        return from_document(document, lambda _: content)
    except weights.MissingWeights:
        # Version 1 has them in Lightning's state alone, and a calibration fitted without them.
        model = algorithm_class(document["algorithm"])
        state = {name.removeprefix("detector."): x for name, x in checkpoint["state_dict"].items()}
        values = (*model._tables, *model.array_names)
        own = {name: x for name, x in state.items() if name.partition(".")[0] not in values}
        return from_document(document | {"calibration": None}, lambda _: weights.packed(own))


def checkpoint_bytes(checkpoint: dict[str, Any]) -> bytes:
    """Return the content of the file."""
    out = io.BytesIO()
    torch.save(checkpoint, out)
    return out.getvalue()
