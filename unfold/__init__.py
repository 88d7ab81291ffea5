"""Deep unfolding of the superiorized APSM for MIMO detection. docs/api.md is the reference.

det = unfold.load("soft")            # a shipped name, a schedule file or a checkpoint
det = unfold.detector("lmmse")       # the paper's untrained detectors, and the baselines
x = det(y, h, noise_var)
llr = det.llr(y, h, noise_var)
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from unfold import released  # noqa: F401  (first, since it watches the imports below)
from unfold.detectors.adapters.sionna import SionnaAdapter
from unfold.detectors.catalogue import detector
from unfold.errors import UnfoldError
from unfold.export.reading import load

if TYPE_CHECKING:
    from unfold.evaluation.report import Report
    from unfold.runs.training import Run

__all__ = ["SionnaAdapter", "UnfoldError", "__version__", "detector", "evaluate", "load", "train"]
__version__ = "0.4.0"


def train(*overrides: str, channels: Any = None) -> "Run":
    """Do what train.py does, and return the run's `detector`, `folder` and `results`.

    Args:
        *overrides: the command's, such as "model=apsm_plus".
        channels: a complex `[drops, N, K]` or `[drops, matrices, N, K]`, in the place of `data`.
    """
    from unfold import notebook

    return notebook.train(overrides, channels)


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
