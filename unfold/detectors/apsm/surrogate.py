"""A gradient of list LLRs for the layers' values.

The list holds sliced iterates, so the LLRs are a step function of those values. Their gradient is
taken from a Gaussian around the stabilised iterate, as a straight-through estimator does.
"""

import torch
from torch import Tensor

from unfold.constellation import Constellation
from unfold.detectors.base import Output
from unfold.detectors.unfolded import Unfolded

VARIANCE = 1 / 3  # in squared half distances; an iterate on a level then has LLRs of 6 and more


def around(constellation: Constellation, x: Tensor) -> Output:
    """Return the complex iterate `x` with the LLRs of that Gaussian."""
    real = constellation.to_real(x)
    variance = real.new_tensor(VARIANCE * constellation.half_distance**2)
    logits = constellation.gaussian_logits(real, variance)
    return Output(x, constellation.llr(logits), logits)


def with_gradient(detector: Unfolded, llr: Tensor, *inputs: Tensor) -> Tensor:
    """Return `llr` unchanged, with the gradient for the values if they are being trained."""
    if not torch.is_grad_enabled() or not any(x.requires_grad for x in detector.parameters()):
        return llr
    y, h, noise_var = (x.detach() for x in inputs)
    x = detector.training_estimate(y, h, noise_var, detector.llr_stabilisers)
    smooth = around(detector.constellation, x).llr
    assert smooth is not None
    return llr + (smooth - smooth.detach()).to(llr)
