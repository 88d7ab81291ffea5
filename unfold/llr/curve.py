"""The fixed curve with which a version 1 schedule calibrates its LLRs.

A list that lacks the best counter-hypothesis overstates an LLR, the more so the larger it is.
The curve is odd and piecewise linear through zero and its values at `KNOTS`, and flat beyond.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from unfold.apsm.sequences import Domain
from unfold.errors import UnfoldError

KNOTS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0)
DEFAULT = (0.7, 1.3, 2.2, 3.3, 4.5, 6.0, 7.5, 9.0)
CAUTIOUS = (0.45, 0.8, 1.3, 2.0, 3.0, 4.0, 5.0, 6.0)  # for channels that no curve was fitted on


def checked(curve: Sequence[float]) -> tuple[float, ...]:
    """Return `curve` if it has one positive value for each knot, and refuse it otherwise."""
    if not isinstance(curve, Sequence) or len(curve) != len(KNOTS):
        raise UnfoldError(f"llr must be a list of {len(KNOTS)} values; correct it or remove it.")
    domain = Domain(0, 1000, closed=False)
    return tuple(domain.check(f"llr[{n}]", value) for n, value in enumerate(curve))


def calibrate(llr: Tensor, curve: Tensor) -> Tensor:
    """Return the curve with the values `curve` at `llr`."""
    knots = llr.new_tensor((0.0, *KNOTS))
    values = torch.cat([curve.new_zeros(1), curve])
    size = llr.abs().clamp_max(KNOTS[-1])
    piece = torch.bucketize(size, knots[1:-1])
    slopes = values.diff() / knots.diff()
    return llr.sign() * (values[piece] + slopes[piece] * (size - knots[piece]))
