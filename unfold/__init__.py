"""Deep unfolding of the superiorized APSM for MIMO detection.

det = unfold.load("uma-16qam")       # a shipped name, a schedule file or a checkpoint
det = unfold.detector("lmmse")       # the paper's untrained detectors, and the baselines
x = det(y, h, noise_var)
llr = det.llr(y, h, noise_var)
"""

from unfold.detectors.catalogue import detector
from unfold.detectors.sionna_adapter import SionnaAdapter
from unfold.errors import UnfoldError
from unfold.export.reading import load

__all__ = ["SionnaAdapter", "UnfoldError", "detector", "load"]
