"""Random systems, on which a network is fitted that must serve any."""

import math
from itertools import repeat
from typing import Any

import numpy as np

from unfold.channels.correlated import Correlated
from unfold.channels.rayleigh import Rayleigh
from unfold.channels.scattered import Scattered
from unfold.channels.source import Source
from unfold.constellation import BITS_PER_SYMBOL, Constellation
from unfold.detectors.guided.detector import FEW_USERS
from unfold.training.data import System
from unfold.training.llr_network import spanning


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
    return next(x for x in map(any_system, repeat(rng)) if has_few_users(x))


def any_crowded(rng: np.random.Generator) -> System:
    """Return any system that has more."""
    return next(x for x in map(any_system, repeat(rng)) if not has_few_users(x))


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


def has_few_users(system: System) -> bool:
    """Tell whether the guided search skips its layers on it."""
    return system.source.size()[1] <= FEW_USERS
