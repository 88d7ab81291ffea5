"""Two estimates of the gradient. Each returns a loss whose `backward` delivers its estimate."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from unfold.channels.link import draw_prior
from unfold.detectors.baselines.lmmse import Lmmse
from unfold.detectors.unfolded import Stabilisers, Unfolded
from unfold.training.data import Step
from unfold.training.settings import Backprop, Smoothed

MSE_FLOOR = 0.02  # in squared margins: a vector this close is right, and gains nothing from more
ENTROPY_FLOOR = 0.01  # in bits, under the root
SETUP_LAYERS, RESTART_LAYERS = 8, 8  # what the start and a round of branches take in the kernel


def backprop_loss(detector: Unfolded, step: Step, settings: Backprop) -> Tensor:
    """Return the mean over vectors of log(MSE + floor), which hopeless vectors cannot dominate."""
    if settings.loss == "bce":
        return cross_entropy_loss(detector, step, settings)
    y, h, noise_var, s = step.batch
    x = detector.training_estimate(
        y, h, noise_var, Stabilisers(settings.signal_clip, settings.taper)
    )
    mse = detector.constellation.to_real(x - s).square().mean(-1)
    if settings.loss == "mse":
        return mse.mean()
    return (mse + MSE_FLOOR * detector.constellation.margin**2).log().mean()


def cross_entropy_loss(detector: Unfolded, step: Step, settings: Backprop) -> Tensor:
    """Return the root of the bit cross-entropy, so that easy systems in a mix count too.

    With a prior, the loss is on LLR + prior. On the LLR alone, the layers learn to leak the prior.
    Without one, what a channel loses against LMMSE counts `shortfall_weight` times more.
    """
    y, h, noise_var, s = step.batch
    bits, rng = detector.constellation.to_bits(s), np.random.default_rng(step.seed)

    def by_channel(llr: Tensor) -> Tensor:
        against = torch.where(bits, -llr, llr)
        return torch.nn.functional.softplus(against).mean((1, 2, 3)) / math.log(2)

    if detector.takes_prior and rng.random() < settings.prior_share:
        prior = draw_prior(bits.cpu(), rng).to(noise_var)
        entropy = by_channel(detector.llr(y, h, noise_var, prior=prior) + prior)
    else:
        entropy = by_channel(detector.llr(y, h, noise_var))
        if settings.shortfall_weight:
            linear = by_channel(Lmmse(detector.constellation.name).llr(y, h, noise_var))
            entropy = entropy + settings.shortfall_weight * (entropy - linear).relu()
    return (entropy.mean() + ENTROPY_FLOOR).sqrt()


def work(counts: Mapping[str, Tensor]) -> Tensor:
    """Return about how long each vector of a search took, in layers."""
    return (SETUP_LAYERS + counts["layers"] + RESTART_LAYERS * counts["restarts"]).float()


def smoothed_loss(
    detector: Unfolded, step: Step, settings: Smoothed, layer_cost: float = 0
) -> Tensor:
    """Return the loss of the exact detector, with the gradient of its Gaussian smoothing.

    This is antithetic evolution strategies (Metz et al., arXiv:2111.05803). It needs only forward
    passes, so chaos in the iteration does it no harm. The loss is the log of the mean of √SER over
    the vectors; the root makes it count wrong vectors as well as wrong symbols. A detector that
    stops by itself also pays `layer_cost` times the log of its mean work.
    """
    y, h, noise_var, s = step.batch
    generator = torch.Generator().manual_seed(step.seed)
    parameters = dict(detector.named_parameters())
    noise = {
        name: torch.randn(settings.pairs, *value.shape, generator=generator).to(value)
        for name, value in parameters.items()
    }
    with torch.no_grad():
        population = {
            name: value + settings.sigma * torch.cat([noise[name], -noise[name]])
            for name, value in parameters.items()
        }
        x, counts = detector.population_counted(population, y, h, noise_var)
        roots = detector.constellation.wrong(x, s).float().mean(-1).sqrt().mean(-1)
        weights = (settings.snr_weight * step.snr_db / 10 * math.log(10)).softmax(0)
        losses = (roots @ weights + 1 / s.shape[:2].numel()).log()
        if counts:
            losses = losses + layer_cost * work(counts).mean((1, 2)).log().to(losses)
        losses = losses + 0 * x.real.sum()  # a diverged member makes this a step to skip
        plus, minus = losses.chunk(2)
        gains = (plus - minus) / ((plus - minus).square().mean().sqrt() + 1e-12) / settings.pairs
    slope = torch.stack(
        [
            (torch.tensordot(gains, noise[name], 1) * value).sum()
            for name, value in parameters.items()
        ]
    )
    return losses.mean() + (slope - slope.detach()).sum()
