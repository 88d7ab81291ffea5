"""One layer of the soft APSM, in the units of `metric.py`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.apsm.projections import box
from unfold.constellation import Constellation
from unfold.detectors.apsm.soft.preconditioner import Preconditioner, energy, odd_levels


@dataclass(frozen=True)
class State:
    """The iterate x, its error variance v, and the z, e, s and Θ of the layer that made it."""

    x: Tensor
    v: Tensor
    z: Tensor | None = None
    e: Tensor | None = None
    s: Tensor | None = None
    theta: Tensor | None = None


def layer(
    last: State,
    values: Tensor,
    preconditioner: Preconditioner,
    constellation: Constellation,
    prior: Tensor | None,
) -> State:
    """Return the next state. The lines without a note are those of the paper's Algorithm 1.

    m, e = mean and variance of the level, given x with the variance τv, and the prior
    z    = x + β (m − x)                          m stands for P_S(x)
    z, e = damped towards the last by δ and ε     as in EP
    p    = D⁻¹M (b − Gz)                          the subgradient, in the preconditioner
    Θ    = mean(p² / n)                           n is the preconditioner's noise
    s    = B² e                                   the interference that is left
    x′   = P_B(z + μ max(1 − ρ/Θ, 0) p + ω min(s/v, 2) (x − z₋))       ω: AMP's Onsager term
    v′   = φ n + s
    """
    mu, beta, tau, rho, delta, epsilon, omega, phi, _ = values.unbind()
    x, n = last.x, preconditioner.noise
    m, e = posterior(x, tau * last.v, constellation, prior)
    # For a user that drowns in noise β becomes one, or z would pass that noise on to the others.
    z = torch.addcmul(m, (beta - 1) / (1 + n / (4 * energy(constellation, n))), m - x)
    if last.z is not None and last.e is not None:
        z, e = z.lerp(last.z, delta), e.lerp(last.e, epsilon)
    p = torch.baddbmm(preconditioner.origin - z, z, preconditioner.leak)
    theta = (p.square() / n).mean(-1, keepdim=True)
    s = e @ preconditioner.squares
    moved = torch.addcmul(z, mu * (1 - rho / theta.maximum(rho)), p)
    if last.z is not None:
        moved = torch.addcmul(moved, omega * (s / last.v).clamp_max(2), x - last.z)
    bound = 2 * constellation.sizes(x) + 2  # wide, since the noise around the outer levels counts
    return State(box(moved, bound), phi * n + s, z, e, s, theta)


def posterior(
    x: Tensor, variance: Tensor, constellation: Constellation, prior: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the mean and the variance of the level. `prior` is `[levels, B, V, D]` logits.

    max(1 + t/4, 0)⁴ stands for exp(t). It detects as well, in a third of the operations.
    """
    levels = odd_levels(constellation, x)
    logits = gaussian_logits(levels, x / (4 * variance), 1 / (4 * variance))
    if prior is None and (invalid_levels := constellation.invalid_levels(x)) is not None:
        prior = invalid_levels.T[:, None, None]
    logits = logits if prior is None else logits + prior / 4
    weights = (logits - logits.amax(0) + 1).relu().square().square()
    mass, first, second = torch.tensordot(torch.stack([levels**0, levels, levels**2]), weights, 1)
    mean = first / mass
    return mean, (second / mass - mean.square()).relu()


def gaussian_logits(levels: Tensor, slope: Tensor, curve: Tensor) -> Tensor:
    """Return slope · a − curve · a²/2 for each level a, `[levels, B, V, D]`."""
    levels = levels.view(-1, 1, 1, 1)
    return torch.addcmul(levels.square() / -2 * curve, levels, slope)
