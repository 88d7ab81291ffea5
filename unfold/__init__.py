"""Deep unfolding of the superiorized APSM for MIMO detection. See docs/quick-start.md.

det = unfold.load("guided")          # a shipped name, a schedule file or a checkpoint
det = unfold.detector("lmmse")       # the paper's untrained detectors, and the baselines
x = det(y, h, noise_var)
llr = det.llr(y, h, noise_var)
unfold.save(det, "mine.json")
"""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from unfold import released  # noqa: F401  (first, since it watches the imports below)
from unfold.detectors.adapters.sionna import SionnaAdapter
from unfold.errors import UnfoldError
from unfold.export.loading import detector, load
from unfold.retired import attributes, pickles  # noqa: F401

if TYPE_CHECKING:
    from unfold.evaluation.report import Report
    from unfold.runs.training import Run

__all__ = [
    "SionnaAdapter",
    "UnfoldError",
    "__version__",
    "detector",
    "evaluate",
    "load",
    "save",
    "train",
]
__version__ = "0.5.0"


def save(detector: Any, path: str | os.PathLike[str]) -> None:
    """Write a detector with its provenance, in the format that the file's name asks for.

    Args:
        detector: a trained or trainable one; for .h and .bin, also lmmse, sic, ep or kbest.
        path: a .json, .csv, .npz, .mat, .h, .bin or .onnx file. Weights go beside a .json.
    """
    from unfold.export.writing import write_detector

    write_detector(detector, path)


def train(
    *overrides: str, channels: Any = None, callbacks: Any = None, logger: Any = None
) -> "Run":
    """Do what train.py does, and return the run's `detector`, `folder`, `results` and `score`.

    Args:
        *overrides: the command's, such as "model=apsm_plus".
        channels: a complex `[drops, N, K]` or `[drops, matrices, N, K]`, in the place of `data`.
        callbacks: a list of Lightning's callbacks, or of names in conf/callbacks.
        logger: one of Lightning's loggers, a list of them, or "csv". TensorBoard stays on.
    """
    from unfold import notebook

    return notebook.train(overrides, channels, callbacks, logger)


def evaluate(
    *overrides: str, channels: Any = None, detectors: Mapping[str, Any] | None = None
) -> "Report":
    """Do what evaluate.py does, and return the results: `rows`, `figures()` and `folder`.

    Args:
        *overrides: the command's, such as "snr_db=[10,12]".
        channels: a complex `[drops, N, K]` or `[drops, matrices, N, K]`, in the place of `data`.
        detectors: by label, any detector or function of `y [B, V, N]`, `h` and `noise_var`.
    """
    from unfold import notebook

    return notebook.evaluate(overrides, channels, detectors)
