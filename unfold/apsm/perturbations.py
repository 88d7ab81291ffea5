"""Bounded perturbations v = prox(x) − x that steer x to a set S, given d = P_S(x) − x.

For the indicator function of S (the paper's ℓ₂ case), v is d itself.
"""

from torch import Tensor


def l1(d: Tensor, tau: Tensor | float) -> Tensor:
    """Return the proximal step of τ‖x − P_S(x)‖₁, which is clip(d, −τ, τ)."""
    return d.clamp(-tau, tau)  # type: ignore[arg-type]  # both bounds have the same type


def taper(d: Tensor, half_distance: float, width: Tensor | float) -> Tensor:
    """Return a weight that falls from 1 to 0 as |d| nears the decision boundary.

    It falls over the last `width` half distances.

    It removes the jump that v makes where the nearest point of S changes.
    """
    return ((half_distance - d.abs()) / (width * half_distance)).clamp(0, 1)
