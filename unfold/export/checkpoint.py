"""Read a training checkpoint, with torch alone and without running any code in it."""

import io
from typing import Any

import torch

from unfold.errors import UnfoldError, check_version

FORMAT_VERSION = 1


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


def checkpoint_bytes(checkpoint: dict[str, Any]) -> bytes:
    """Return the content of the file."""
    out = io.BytesIO()
    torch.save(checkpoint, out)
    return out.getvalue()
