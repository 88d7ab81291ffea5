"""The Gaussian that stands in for the undecided entries, in the units of the soft layers."""

import torch
from torch import Tensor

from unfold.constellation import Constellation
from unfold.detectors.apsm.soft.layer import State, gaussian_logits
from unfold.detectors.apsm.soft.preconditioner import USER_FEATURES, Start, energy, odd_levels

FEATURES, HIDDEN, OUTPUTS = USER_FEATURES + 7, 16, 4
WEIGHTS = HIDDEN * (FEATURES + 1 + OUTPUTS) + OUTPUTS
"""For each hidden unit its weights, its bias and its output weights; then the output biases."""
LEAST_VARIANCE = 0.15  # of w and e; without it, γ grows with the SNR and makes an error floor
LEAST_PRIOR_VARIANCE = 1e-3


def look_ahead(
    average: Start,
    start: Start,
    user_features: Tensor,
    last: State,
    network: Tensor,
    constellation: Constellation,
) -> tuple[Tensor, Tensor]:
    """Return each entry's precision λ and natural mean γ, from the layers' `average` r and v.

    t, k, c, d = the network's outputs
    m, e = mean and variance of the level, given r with the variance w = v exp(t) + 0.15
    λ′   = max(1/e − 1/w, 1/2E),   γ′ = m (λ′ + 1/w) − r/w              EP's site
    λ    = exp(c) (σ(k) λ′ + (1 − σ(k))/E)
    γ    = exp(c) (σ(k) γ′ + d clip(r, −1, 1) √(5/E))
    """
    r, mean_energy = average.r, energy(constellation, average.r)
    units = network[:-OUTPUTS].view(HIDDEN, -1)
    features = _features(average, start, user_features, last, constellation)
    hidden = ((2 * features - 1) @ units[:, :FEATURES].T + units[:, FEATURES]).relu()
    t, k, c, d = (hidden @ units[:, FEATURES + 1 :] + network[-OUTPUTS:]).clamp(-6, 6).unbind(-1)
    w, share = average.v * t.exp() + LEAST_VARIANCE, k.sigmoid()
    logits = gaussian_logits(odd_levels(constellation, r), r / w, 1 / w).movedim(0, -1)
    m, e = _moments(logits, constellation)
    site = (1 / e.clamp_min(LEAST_VARIANCE) - 1 / w).clamp_min(0.5 / mean_energy)
    site_mean = m * site + (m - r) / w
    lean = d * r.clamp(-1, 1) * (5 / mean_energy) ** 0.5
    precision = share * site + (1 - share) / mean_energy
    return c.exp() * precision, c.exp() * (share * site_mean + lean)


def with_prior(
    precision: Tensor, natural_mean: Tensor, logits: Tensor, constellation: Constellation
) -> tuple[Tensor, Tensor]:
    """Return that Gaussian times the prior's, over that of uniform levels."""
    m, e = _moments(logits, constellation)
    e, uniform = e.clamp_min(LEAST_PRIOR_VARIANCE), 1 / energy(constellation, precision)
    return (precision + 1 / e - uniform).maximum(precision / 2), natural_mean + m / e


def _moments(logits: Tensor, constellation: Constellation) -> tuple[Tensor, Tensor]:
    levels, invalid_levels = odd_levels(constellation, logits), constellation.invalid_levels(logits)
    p = (logits if invalid_levels is None else logits + invalid_levels).softmax(-1)
    mean = p @ levels
    return mean, p @ levels.square() - mean.square()


def _features(
    average: Start, start: Start, user_features: Tensor, last: State, constellation: Constellation
) -> Tensor:
    """Return the network's inputs, from 0 to 1: the channel's, the vector's, and the entry's."""
    assert last.e is not None
    assert last.theta is not None
    r, v = average.r, average.v
    outside = r.abs() - (constellation.sizes(r) - 1)
    off_level = torch.where(outside > 0, outside, (r.abs() % 2 - 1).abs())
    moved = (r - start.r).square() / start.v
    ratios = (last.theta, 4 * last.e.mean(-1, keepdim=True), v, v / energy(constellation, r), moved)
    own = [*(x / (1 + x) for x in (*ratios, off_level)), (outside / 4 + 0.5).clamp(0, 1)]
    stacked = torch.stack(torch.broadcast_tensors(*own), -1)
    return torch.cat([user_features.expand(-1, r.shape[1], -1, -1), stacked], -1)


def starting_network() -> Tensor:
    """Return weights that give half of EP's site, for twice the layers' variance."""
    units = torch.zeros(HIDDEN, FEATURES + 1 + OUTPUTS, dtype=torch.float64)
    units[:, : FEATURES + 1].uniform_(-0.3, 0.3, generator=torch.Generator().manual_seed(0))
    return torch.cat([units.flatten(), units.new_tensor([0.7, 0, 0, 0])])
