"""Fit the LLR networks of `search`, the untrained detectors and the rivals, on validation drops.

It rewrites unfold/llr/networks.json, for the detectors that you name or else the tree searches.
The others ship with networks from milder channels. For `ep`, that gives up to 0.008 more
information on UMa, so a new fit would flatter `soft`.
"""

import json
import math
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import unfold
from unfold.channels.link import draw_prior, draw_symbols, transmit
from unfold.channels.rayleigh import Rayleigh
from unfold.channels.tr38901 import Tr38901
from unfold.constellation import BITS_PER_SYMBOL, Constellation
from unfold.export.reading import adapted, build, read_schedule
from unfold.llr import stage
from unfold.llr.list_readout import starting_network
from unfold.training import list_network
from unfold.training.llr_network import spanning
from unfold.training.random_systems import any_source, any_system, few_users

SYSTEMS, BITS, VECTORS = 6000, 2000, 4  # each system gives this many bits, at one SNR
SYSTEMS_A_STEP, BITS_A_STEP = 32, 500
TREES = ["sic", "kbest", "kbest@4", "kbest@16", "kbest@64", "search"]
GENTLE = {"steps": 15000, "weight": 2, "redraw": 2000}  # enough to keep `search` above LMMSE
UMA = [Tr38901(), Tr38901(), Tr38901(rows=8, columns=4), Tr38901(users=32, val_drops=150)]


def scheduled(name: str, modulation: str) -> Any:
    """Return a shipped schedule, for any modulation that it serves."""
    schedule = read_schedule(name)
    return build(adapted(schedule, modulation) if "slope" in schedule.options else schedule)


KINDS: dict[str, Callable[[str], Any]] = {
    **{
        name: partial(unfold.detector, name)
        for name in ("ep", "sic", "box", "lama", "oamp", "oamp_df")
    },
    **{f"kbest@{k}": partial(unfold.detector, "kbest", k=k) for k in (4, 16, 64)},
    "apsm": partial(unfold.detector, "apsm_l1"),
    "apsm_plus": partial(scheduled, "uma-16qam-fast"),
    "search": partial(scheduled, "search"),
    "stop": partial(scheduled, "uma-16qam-stop"),
}


def observed(kind: Callable[[str], Any]) -> Tensor:
    """Return `[systems, bits, …]`: both LLRs, the sign of the bit sent, and the features.

    A quarter of the systems are UMa ones, where codes start to work.
    """
    rng, detectors = np.random.default_rng(0), {name: kind(name) for name in BITS_PER_SYMBOL}
    sets, systems = {source: source.open("val") for source in UMA}, []
    for number in range(SYSTEMS):
        usual = number % 4 == 0
        source = UMA[rng.integers(len(UMA))] if usual else any_source(rng)
        detector = detectors[rng.choice([*BITS_PER_SYMBOL, *["16qam"] * (4 if usual else 1)])]
        constellation: Constellation = detector.constellation
        above = rng.uniform(3, 16) if usual else rng.uniform(-8, rng.choice([15, 25, 50]))
        snr_db, users = spanning(source, constellation).snr_db[0] + above, source.size()[1]
        count = math.ceil(BITS / (VECTORS * users * constellation.bits))
        matrices = (sets[source] if source in sets else source.open("val")).sample(count, rng)
        if not usual and rng.random() < 0.2:  # all users share one direction
            apart = 10 ** rng.uniform(-4, -0.5)
            matrices = apart**0.5 * matrices + (1 - apart) ** 0.5 * matrices[..., :1]
        s = draw_symbols(constellation, (count, VECTORS, users), rng)
        bits = constellation.to_bits(s)
        prior = draw_prior(bits, rng) if detector.takes_prior and rng.random() < 0.25 else None
        evidence = detector.calibration_inputs(
            *transmit(source, matrices, s, snr_db, rng)[:3], prior
        )
        columns = [x.reshape(-1, 1) for x in (evidence.own, evidence.plain, 2.0 * bits - 1)]
        rows = torch.cat([*columns, evidence.features.flatten(0, -2)], 1).float()
        systems.append(rows[:BITS].nan_to_num(0))
    return torch.stack(systems)


def shortfalls(systems: Tensor, network: Tensor) -> Tensor:
    """Return how much less information than LMMSE each system has."""
    own, plain, signs = systems[..., :3].unbind(-1)
    llr = stage.CalibrationInputs(own, plain, systems[..., 3:]).llr(network)
    ours, linear = (torch.nn.functional.softplus(-signs * x).mean(-1) for x in (llr, plain))
    return (ours - linear) / math.log(2)


def fitted(systems: Tensor, steps: int = 5000, weight: float = 4, redraw: int = 500) -> list[float]:
    """Return the network with the most information that nowhere has much less than LMMSE.

    What a system loses against LMMSE counts `weight` times more.
    """
    generator = torch.Generator().manual_seed(0)
    network = (0.3 * torch.randn(stage.ALL_WEIGHTS, generator=generator)).requires_grad_()
    optimizer, odds = torch.optim.Adam([network], betas=(0.9, 0.99)), torch.ones(len(systems))
    for step in range(steps):
        if step and step % redraw == 0:  # the systems that fall short are drawn more often
            with torch.no_grad():
                every = torch.cat([shortfalls(part, network) for part in systems.split(50)])
            odds += 4 * (every > 0.004)
        drawn = odds.multinomial(SYSTEMS_A_STEP, generator=generator)
        first = step * BITS_A_STEP % BITS
        short = shortfalls(systems[drawn, first : first + BITS_A_STEP], network)
        optimizer.zero_grad()
        (short + weight * (short - 0.003).relu()).mean().backward()
        torch.nn.utils.clip_grad_norm_([network], 0.05)
        optimizer.param_groups[0]["lr"] = 0.03 * min(1, (step + 1) / 50) * (1 - step / steps)
        optimizer.step()
    return [round(value, 5) for value in network.tolist()]


def list_readout() -> list[float]:
    """Return the network with which K-best reads out its paths, fitted as that of `guided` is."""
    own = []
    crowded = [(UMA[3], 12), (UMA[3], 13), (Rayleigh(antennas=16), 5), (UMA[2], 7), (UMA[0], 5)]
    for source, above in crowded:
        for modulation in ("qpsk", "16qam", "16qam", "64qam"):
            system = spanning(source, Constellation(modulation))
            snr_db = system.snr_db[0] + above, system.snr_db[0] + above + 7
            own.append((system._replace(snr_db=snr_db), source.open("val")))
    kinds = (few_users, any_system, any_system)
    draws = list_network.observed(unfold.detector("kbest"), own, kinds, 4000, seed=0)
    return list_network.fitted(draws, starting_network(), 20000)


def network_for(name: str) -> list[float]:
    """Return the network of this name."""
    if name == "kbest":
        return list_readout()
    return fitted(observed(KINDS[name]), **(GENTLE if name == "search" else {}))


if __name__ == "__main__":
    warnings.simplefilter("ignore", unfold.errors.UnfoldWarning)
    for name in sys.argv[1:] or TREES:
        weights = network_for(name)
        networks = json.loads(stage.SHIPPED.read_text()) | {name: weights}
        lines = (f"{json.dumps(key)}: {json.dumps(networks[key])}" for key in networks)
        stage.SHIPPED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        print(f"Fitted {name}", flush=True)
