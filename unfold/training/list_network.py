"""The last stage for a tree search: fit the network that reads its paths out, on many systems."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from unfold.channels.link import draw_prior, draw_symbols, transmit
from unfold.channels.source import ChannelSet
from unfold.detectors.base import Detector
from unfold.export.loading import load
from unfold.llr.list_readout import FEATURES, HIDDEN, SOURCES, ReadoutInputs, starting_network
from unfold.training.data import MimoData, System
from unfold.training.llr_network import CHUNK
from unfold.training.random_systems import (
    any_crowded,
    any_few,
    few_users,
    has_few_users,
    misleading,
    often_large,
)

BITS, VECTORS = 2000, 2  # each draw gives this many bits, of one system at one SNR
DRAWS_A_STEP, BITS_A_STEP = 48, 125
PATHS = (1, 2, 4, 4, 8, 8, 16, 16, 16, 16, 32, 32, 64, 64, 128)
ENOUGH_DRAWS = 4000  # to fit a network from the start
REDRAWS, SHORTFALL = 8, 0.008  # so many times, the draws that fall so far short become likelier
TURNS = 4  # the first of so many draws is of a usual system, and counts twice


def readout_for(detector: Any, data: MimoData) -> list[float]:
    """Return both networks of a guided search that is being trained. A short stage tunes them."""
    soft, (first, *mix) = data.settings.soft, data.systems
    systems = [first._replace(snr_db=soft.snr_db or first.snr_db), *mix]
    count, rival, weights = math.ceil(soft.channels / CHUNK), load("soft"), []
    for few, start in enumerate(detector.readout(torch.empty(0)).detach().chunk(2)):
        own = [(x, data.channels(x.source, "train")) for x in systems if has_few_users(x) == few]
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
            net_inputs = detector.readout_inputs(*inputs, prior, paths)
        signs, rivals = 2.0 * bits.flatten() - 1, [net_inputs.plain.flatten()]
        if rival is not None and prior is None and paths >= 8:
            with rival.modulated(constellation):
                rivals.append(rival.llr(*inputs).flatten())
        best = min(rivals, key=lambda llr: float(_lost(signs * llr)))
        parts = (signs, best, net_inputs.plain, net_inputs.sources, net_inputs.features)
        rows = torch.cat([x.reshape(bits.numel(), -1).float() for x in parts], 1)
        draws.append(rows[rng.permutation(len(rows))[:BITS]].nan_to_num(0))
    return torch.stack(draws)


@torch.enable_grad()
def fitted(draws: Tensor, start: Tensor, steps: int, lr: float = 0.02) -> list[float]:
    """Return the network with the most information that nowhere has much less than its rival."""
    generator, sample = torch.Generator().manual_seed(0), draws[:, :50, 3 + SOURCES :].flatten(0, 1)
    mean, spread = sample.mean(0), sample.std(0).clamp_min(0.1)
    change = torch.zeros(len(start), dtype=torch.float32, requires_grad=True)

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
    llr = ReadoutInputs(plain, *draws[..., 3:].split([SOURCES, FEATURES], -1)).llr(network)
    return _lost(signs * llr) - _lost(signs * rival)


def _lost(for_truth: Tensor) -> Tensor:
    return torch.nn.functional.softplus(-for_truth).mean(-1) / math.log(2)
