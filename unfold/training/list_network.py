"""The last stage for a tree search: fit the network that reads its paths out, on many systems."""

import math
from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from unfold.channels.correlated import Correlated
from unfold.channels.link import draw_prior, draw_symbols, transmit
from unfold.channels.rayleigh import Rayleigh
from unfold.channels.scattered import Scattered
from unfold.channels.source import ChannelSet, Source
from unfold.constellation import BITS_PER_SYMBOL, Constellation
from unfold.detectors.base import Detector
from unfold.detectors.guided.detector import FEW_USERS
from unfold.export.loading import load
from unfold.llr.list_readout import FEATURES, HIDDEN, SOURCES, ListEvidence, starting_network
from unfold.training.data import MimoData, System
from unfold.training.llr_network import CHUNK, spanning

BITS, VECTORS = 2000, 2  # each draw gives this many bits, of one system at one SNR
DRAWS_A_STEP, BITS_A_STEP = 48, 125
PATHS = (1, 2, 4, 4, 8, 8, 16, 16, 16, 16, 32, 32, 64, 64, 128)
ENOUGH_DRAWS = 4000  # to fit a network from the start
REDRAWS, SHORTFALL = 8, 0.008  # so many times, the draws that fall so far short become likelier
TURNS = 4  # the first of so many draws is of a usual system, and counts twice


def any_source(rng: np.random.Generator) -> Source:
    """Return a source with 2 to 32 users, and from a quarter to eight times as many antennas."""
    users = int(rng.choice([2, 2, 3, 4, 4, 6, 8, 12, 16, 16, 24, 32]))
    shared: dict[str, Any] = {
        "antennas": max(1, int(users * rng.choice([0.25, 0.5, 0.75, 1, 1, 1.5, 2, 4, 8]))),
        "users": users,
        "power_spread_db": rng.choice([0, 0, 0, 10, 20, 40]),
        "estimation_error_db": [None, None, None, -25, -10][rng.integers(5)],
    }
    close = 1 - 10 ** rng.uniform(-4, -0.5)
    return [
        Rayleigh(**shared),
        Rayleigh(**shared, user_correlation=close),
        Rayleigh(**shared, antenna_correlation=close),
        Scattered(**shared),
        Scattered(**shared, similar_share=1, most_spread_db=0),
    ][rng.integers(5)]


def any_system(rng: np.random.Generator) -> System:
    """Return such a source or a more extreme one, at SNRs from hopeless to nearly free of noise."""
    source, odds = any_source(rng), rng.random()
    antennas, users = source.size()
    if odds < 0.2:
        source = Correlated(antennas=antennas, users=users)
    elif odds < 0.25:
        source = Rayleigh(antennas=64 * antennas // users, users=64)
    elif odds < 0.3:
        source = source.model_copy(update={"power_spread_db": 60})
    system = spanning(source, Constellation(rng.choice([*BITS_PER_SYMBOL, "16qam"])))
    low = system.snr_db[0]
    return system._replace(snr_db=(low - 10, low + rng.choice([15, 25, 50])))


def few_users(rng: np.random.Generator) -> System:
    """Return a system like those of today's receivers, with an exact channel estimate."""
    users = int(rng.choice([2, 3, 4, 4]))
    size: dict[str, Any] = {"antennas": max(users, int(rng.choice([2, 4, 4, 8]))), "users": users}
    source = Rayleigh(**size) if rng.random() < 0.5 else Correlated(**size)
    system = spanning(source, Constellation(rng.choice(["qpsk", "16qam", "64qam", "256qam"])))
    low = system.snr_db[0]
    return system._replace(snr_db=(low, low + (15 if isinstance(source, Rayleigh) else 7 * users)))


def any_few(rng: np.random.Generator) -> System:
    """Return any system that has few users."""
    return next(x for x in map(any_system, repeat(rng)) if _has_few_users(x))


def any_crowded(rng: np.random.Generator) -> System:
    """Return any system that has more."""
    return next(x for x in map(any_system, repeat(rng)) if not _has_few_users(x))


def often_large(rng: np.random.Generator) -> System:
    """Return such a system, or one so large that the search mostly loses the true path."""
    if rng.random() < 0.6:
        return any_crowded(rng)
    users = int(rng.choice([32, 48, 64, 64]))
    source = Rayleigh(antennas=int(users * rng.choice([0.25, 0.5, 1, 1, 1.5, 2])), users=users)
    system = spanning(source, Constellation(rng.choice(["qpsk", "16qam", "64qam", "256qam"])))
    return system._replace(snr_db=(system.snr_db[0], system.snr_db[0] + rng.choice([15, 15, 45])))


def misleading(rng: np.random.Generator) -> System:
    """Return a system whose weakest directions are missing, or only the estimate's error."""
    users = int(rng.choice([6, 8, 12, 16, 16, 16, 24, 32, 64]))
    error_db = [None, -25, -10][rng.integers(3)]
    load = rng.choice([0.25, 1, 1, 1, 2] if error_db is None else [1, 2, 4, 8])
    antennas = math.ceil(min(users * load, 256))
    shared: dict[str, Any] = {"antennas": antennas, "users": users, "estimation_error_db": error_db}
    source = [
        Scattered(**shared),
        Scattered(**shared, similar_share=0, most_spread_db=6),
        Rayleigh(**shared, user_correlation=1 - 10 ** rng.uniform(-4, 0)),
    ][rng.integers(3)]
    system = spanning(source, Constellation(rng.choice([*BITS_PER_SYMBOL, "qpsk"])))
    return system._replace(snr_db=(system.snr_db[0], system.snr_db[0] + rng.choice([20, 45])))


def _has_few_users(system: System) -> bool:
    return system.source.size()[1] <= FEW_USERS


def readout_for(detector: Any, data: MimoData) -> list[float]:
    """Return both networks of a guided search that is being trained. A short stage tunes them."""
    soft, (first, *mix) = data.settings.soft, data.systems
    systems = [first._replace(snr_db=soft.snr_db or first.snr_db), *mix]
    count, rival, weights = math.ceil(soft.channels / CHUNK), load("soft"), []
    for few, start in enumerate(detector.readout(torch.empty(0)).detach().chunk(2)):
        own = [(x, data.channels(x.source, "train")) for x in systems if _has_few_users(x) == few]
        kinds = (few_users, few_users, any_few) if few else (any_crowded, often_large, misleading)
        if count >= ENOUGH_DRAWS:
            draws = observed(detector, own, kinds, count, data.seed, rival)
            weights += fitted(draws, starting_network(), 5 * count)
        elif own:
            draws = observed(detector, own, kinds, count, data.seed, rival)
            weights += fitted(draws, start, 3 * count, min(0.01, 5e-6 * count))
        else:
            weights += start.tolist()
    return weights


@torch.no_grad()
def observed(
    detector: Any,
    own: Sequence[tuple[System, ChannelSet]],
    kinds: Sequence[Callable[[np.random.Generator], System]],
    count: int,
    seed: int,
    rival: Detector | None = None,
) -> Tensor:
    """Return `[count, BITS, …]`: the sign sent, the LLR to beat, and the evidence.

    That LLR is LMMSE's, or for a wide search the `rival`'s where that is better. The draws take
    turns: an `own` system, and then each of three `kinds`. With no own ones, the first stands in.
    """
    rng, draws = np.random.default_rng([seed, 5]), []
    for number in tqdm(range(count), desc="readout", unit="batch", disable=count < 3):
        lap, turn = divmod(number, TURNS)
        if own and not turn:
            system, channels = own[lap % len(own)]
        else:
            system = kinds[max(turn - 1, 0)](rng)
            channels = system.source.open("train")
        source, constellation, snr_db = system
        matrices = channels.sample(
            math.ceil(BITS / (VECTORS * channels.users * constellation.bits)), rng
        )
        s = draw_symbols(constellation, (len(matrices), VECTORS, channels.users), rng)
        inputs = transmit(source, matrices, s, rng.uniform(*snr_db), rng)[:3]
        bits, paths = constellation.to_bits(s), int(rng.choice(PATHS))
        prior = draw_prior(bits, rng) if rng.random() < 0.2 else None
        with detector.modulated(constellation):
            evidence = detector.list_evidence(*inputs, prior, paths)
        signs, rivals = 2.0 * bits.flatten() - 1, [evidence.plain.flatten()]
        if rival is not None and prior is None and paths >= 8:
            with rival.modulated(constellation):
                rivals.append(rival.llr(*inputs).flatten())
        best = min(rivals, key=lambda llr: float(_lost(signs * llr)))
        parts = (signs, best, evidence.plain, evidence.sources, evidence.features)
        rows = torch.cat([x.reshape(bits.numel(), -1).float() for x in parts], 1)
        draws.append(rows[rng.permutation(len(rows))[:BITS]].nan_to_num(0))
    return torch.stack(draws)


@torch.enable_grad()
def fitted(draws: Tensor, start: Tensor, steps: int, lr: float = 0.02) -> list[float]:
    """Return the network with the most information that nowhere has much less than its rival."""
    generator, sample = torch.Generator().manual_seed(0), draws[:, :50, 3 + SOURCES :].flatten(0, 1)
    mean, spread = sample.mean(0), sample.std(0).clamp_min(0.1)
    change = torch.zeros(len(start), requires_grad=True)

    def network() -> Tensor:
        # The change is learned for standardised features, which are far better conditioned.
        units = change[:-SOURCES].view(HIDDEN, -1)
        inner = units[:, :FEATURES] / (3 * spread)
        bias = units[:, FEATURES, None] - inner @ mean[:, None]
        moved = torch.cat([inner, bias, units[:, FEATURES + 1 :]], 1).flatten()
        return start.float() + torch.cat([moved, change[-SOURCES:]])

    optimizer, odds = torch.optim.Adam([change], betas=(0.9, 0.99)), torch.ones(len(draws))
    odds[::TURNS] = 2
    for step in range(steps):
        if step and step % math.ceil(steps / REDRAWS) == 0:
            weights = network().detach()
            odds += 2 * (torch.cat([_shortfalls(x, weights) for x in draws.split(50)]) > SHORTFALL)
        first = step * BITS_A_STEP % BITS
        drawn = odds.multinomial(DRAWS_A_STEP, replacement=True, generator=generator)
        short = _shortfalls(draws[drawn, first : first + BITS_A_STEP], network())
        optimizer.zero_grad()
        short.mean().backward()
        torch.nn.utils.clip_grad_norm_([change], 0.1)
        optimizer.param_groups[0]["lr"] = lr * min(1, (step + 1) / 50) * (1 - step / steps)
        optimizer.step()
    return [round(value, 5) for value in network().tolist()]


def _shortfalls(draws: Tensor, network: Tensor) -> Tensor:
    """Return how much less information than its rival each draw has."""
    signs, rival, plain = draws[..., :3].unbind(-1)
    llr = ListEvidence(plain, *draws[..., 3:].split([SOURCES, FEATURES], -1)).llr(network)
    return _lost(signs * llr) - _lost(signs * rival)


def _lost(for_truth: Tensor) -> Tensor:
    return torch.nn.functional.softplus(-for_truth).mean(-1) / math.log(2)
