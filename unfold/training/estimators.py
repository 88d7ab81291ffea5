"""The gradient of the exact detector's smoothed error rate, from forward passes alone."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from unfold.detectors.unfolded import Unfolded
from unfold.training.data import Step
from unfold.training.settings import EvolutionStrategies

SETUP_LAYERS, RESTART_LAYERS = 8, 8  # what the start and a round of branches take in the kernel


def work(counts: Mapping[str, Tensor]) -> Tensor:
    """Return about how long each vector of a search took, in layers."""
    return (SETUP_LAYERS + counts["layers"] + RESTART_LAYERS * counts["restarts"]).float()


def evolution_strategies_loss(
    detector: Unfolded, step: Step, settings: EvolutionStrategies, layer_cost: float = 0
) -> Tensor:
    """Return the loss of the exact detector, with the gradient of its Gaussian smoothing.

    This is antithetic evolution strategies (Metz et al., arXiv:2111.05803). It needs only forward
    passes, so chaos in the iteration does it no harm. The loss is the log of the mean of √SER over
    the vectors; the root makes it count wrong vectors as well as wrong symbols. A detector that
    stops by itself also pays `layer_cost` times the log of its mean work.
    """
    y, h, noise_var, s = step.batch
    generator = torch.Generator().manual_seed(step.seed)
    parameters = detector.layer_parameters()  # a network has too many weights to probe at random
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
    terms = [
        (torch.tensordot(gains.to(x), noise[name], 1) * x).sum() for name, x in parameters.items()
    ]
    slope = torch.stack(terms)
    return losses.mean() + (slope - slope.detach()).sum()
