"""The last stage: fit the network that calibrates the LLRs, on a mix of systems."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from tqdm.auto import tqdm

from unfold.channels.link import Batch
from unfold.channels.rayleigh import Rayleigh
from unfold.channels.scattered import Scattered
from unfold.channels.source import Source
from unfold.constellation import Constellation
from unfold.detectors.modes import reseed
from unfold.detectors.problem_detector import ProblemDetector
from unfold.llr import stage
from unfold.llr.stage import CalibrationInputs
from unfold.training.data import MimoData, System

CHUNK = 25  # channels in a batch, so that a short stage still meets every system
OTHERS = (  # these cost nothing to draw
    Rayleigh(),
    Rayleigh(antennas=16, users=16),
    Rayleigh(antennas=64, users=8, antenna_correlation=0.9, user_correlation=0.7),
    Rayleigh(antennas=8, users=4, power_spread_db=10),
    Rayleigh(antenna_correlation=0.9, user_correlation=0.5),
    Rayleigh(antennas=64, users=32, antenna_correlation=0.5),
    Rayleigh(antennas=16, users=4, user_correlation=0.995),
    Scattered(antennas=16, users=8, similar_share=0.7),
)
Rows = tuple[
    Tensor, Tensor, Tensor, Tensor
]  # own, plain, features, and a weight with the bit's sign


def spanning(source: Source, constellation: Constellation) -> System:
    """Return the system over the SNRs at which a lone user is 1 to 10 deviations from an error."""
    antennas, users = source.size()
    low = 10 * math.log10(users / antennas / (2 * constellation.half_distance**2))
    return System(source, constellation, (low, low + 20))


def calibration_for(detector: ProblemDetector, data: MimoData) -> list[float]:
    """Return a network for `detector`. Half of the batches are like those of its training."""
    settings, own = data.settings.soft, data.systems
    own = [own[0]._replace(snr_db=settings.snr_db or own[0].snr_db), *own[1:]]
    others = [spanning(source, data.constellation) for source in (data.source, *OTHERS)]
    others = [system for system in others if _handles(detector, system, data)] or own

    def batches() -> Iterator[Rows]:
        count = math.ceil(settings.channels / CHUNK)
        for number in tqdm(range(count), desc="calibration", unit="batch", disable=count == 1):
            systems = others if number % 2 else own
            system = systems[number // 2 % len(systems)]
            step = data.draw_from(system, "soft", number, min(CHUNK, settings.channels))
            reseed(step.seed)
            with detector.modulated(system.constellation):
                yield observed(detector, step.batch, torch.Generator().manual_seed(step.seed))

    start = detector.llr_stage.network
    return fit_network(batches(), stage.shipped("oamp") if start is None else start)


def _handles(detector: ProblemDetector, system: System, data: MimoData) -> bool:
    """A network of a fixed size fails on other sizes, in a way of its own."""
    try:
        detector.check_size(*system.source.size())
        with torch.no_grad():
            detector.calibration_inputs(*data.draw_from(system, "soft", 0, 2).batch[:3])
    except Exception:
        return False
    return True


@torch.no_grad()
def observed(detector: ProblemDetector, batch: Batch, generator: torch.Generator) -> Rows:
    """Return a row for each bit, and for a tenth of the easy ones. Some batches get a prior."""
    signs, prior = 2.0 * detector.constellation.to_bits(batch.s) - 1, None
    if detector.takes_prior and torch.rand((), generator=generator) < 0.3:
        mean = 8 * torch.rand(len(signs), 1, 1, 1, generator=generator) ** 2
        prior = mean * signs + (2 * mean).sqrt() * torch.randn(signs.shape, generator=generator)
    net_inputs, signs = detector.calibration_inputs(*batch[:3], prior), signs.flatten()
    own, plain = net_inputs.own.flatten(), net_inputs.plain.flatten()
    features = net_inputs.features.flatten(0, -2)
    weights = torch.where((own * signs > 8) & (plain * signs > 2), 10, 1)
    kept = (torch.rand(len(own), generator=generator) * weights < 1) & features.isfinite().all(-1)
    return own[kept], plain[kept], features[kept], (weights * signs)[kept]


@torch.enable_grad()
def fit_network(
    batches: Iterable[Rows], start: Tensor, most_steps: int = 2000, lr: float = 0.01
) -> list[float]:
    """Return the weights of least cross-entropy. Few rows get few steps, and stay near `start`."""
    own, plain, features, weights = (torch.cat(part) for part in zip(*batches, strict=True))
    network = stage.completed(start).float().clone().requires_grad_()
    generator = torch.Generator().manual_seed(0)
    optimizer, steps = torch.optim.Adam([network]), min(most_steps, len(own) // 400)
    for step in range(steps):
        at = torch.randint(len(own), (4096,), generator=generator)
        llr = CalibrationInputs(own[at], plain[at], features[at]).llr(network)
        optimizer.zero_grad()
        entropy = torch.nn.functional.softplus(-weights[at].sign() * llr)
        (weights[at].abs() * entropy).mean().backward()
        optimizer.param_groups[0]["lr"] = lr * min(1, (step + 1) / 50) * (1 - step / steps)
        optimizer.step()
    return [round(weight, 5) for weight in network.tolist()]
