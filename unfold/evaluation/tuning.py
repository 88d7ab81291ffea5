"""`apsm_l1_tuned`: the paper's detector with the best constant μ, τ and ρ, and with β = 1.

The paper's own values are made for 300 iterations. Cut off sooner, they are too weak a rival.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from unfold.apsm.sequences import Spec
from unfold.channels.link import Batch, draw_symbols, transmit
from unfold.channels.source import Source, title_of
from unfold.detectors.apsm.detector import TUNED, Apsm
from unfold.detectors.schedule import Schedule
from unfold.errors import MAX_LAYERS, UnfoldError, whole_number

SEARCHED = ("mu", "tau", "rho")
# The first grid has μ, then τ in half distances between two levels, then ρ in multiples of N σ².
GRID = ((0.15, 0.4, 0.8, 1.3, 1.8), (0.003, 0.015, 0.07, 0.3), (0.02, 0.2, 0.45, 0.7, 1.0))
STEP = (0.7, 1.0, 0.5)  # of the first round after it, in the logit of μ/2 and the logs of τ and ρ
ROUNDS = 12
SYMBOLS, VECTORS, MOST_POINTS, MOST_ENTRIES = 400_000, 16, 5, 2**21


def tuned_depth(label: str, otherwise: int) -> int:
    """Return the layers that the label asks for with @n."""
    _, at, number = label.partition("@")
    layers = int(number) if number.isdecimal() else number if at else otherwise
    return whole_number(f"The number in {label}", layers, 1, MAX_LAYERS)


def with_constants(modulation: str, layers: int, mu: float, tau: float, rho: float) -> Schedule:
    """Return the schedule of APSM-L1 that has these values in every layer."""
    constants = {"mu": mu, "beta": 1.0, "tau": tau, "rho": rho}
    values = {name: [x] * layers for name, x in constants.items()}
    return Schedule("apsm", modulation, {"perturbation": "l1", "rho_unit": "noise"}, values)


def tuned(
    source: Source, modulation: str, layers: int, snr_db: Sequence[float], channels: int = 2000
) -> Schedule:
    """Search for the constants with the best score on up to so many validation `channels`.

    The score is that of training: the geometric mean of the SERs, here at up to five of `snr_db`.
    """
    free = {name: Spec(1.0, learn="layer") for name in SEARCHED}  # an offset is then a raw value
    detector = Apsm(modulation, layers, beta=Spec(1.0), **free)  # type: ignore[arg-type]
    ordered = sorted(set(snr_db))
    points = sorted({ordered[round(n)] for n in np.linspace(0, len(ordered) - 1, MOST_POINTS)})
    batches = _validation_batches(detector, source, points, channels)

    # Try a wide grid on a quarter of the channels, and its best points on all of them.
    mu, tau, rho = torch.tensor(list(itertools.product(*GRID))).T
    half_distance = detector.constellation.half_distance
    grid = torch.stack([(mu / 2).logit(), (tau * half_distance).log(), rho.log()], 1)
    few = [Batch(*(x[: math.ceil(len(x) / 4)] for x in batch)) for batch in batches]
    candidates = grid[_scores(detector, grid, few).argsort(stable=True)[:6]]

    # Move to the best neighbour, or shorten the steps if none is better. The directions turn in
    # each round, since the valley of the score runs across the axes.
    best, least, step = candidates[0], math.inf, torch.tensor(STEP)
    rng = np.random.default_rng(0)
    for _ in tqdm(range(ROUNDS), f"Tuning {TUNED}@{layers}", leave=False, delay=1):
        score, index = _scores(detector, candidates, batches).min(0)
        if score < least:
            best, least = candidates[index], float(score)
        else:
            step = 0.7 * step
        directions = torch.from_numpy(np.linalg.qr(rng.normal(size=(3, 3))).Q)
        candidates = best + step * torch.cat([directions, -directions])

    raw = dict(zip(SEARCHED, best, strict=True))
    constants = {name: float(f"{Apsm.domains[name].from_raw(x):.4g}") for name, x in raw.items()}
    about = {"channels": title_of(source), "size": list(source.size()), "tuned_at_snr_db": points}
    return replace(with_constants(modulation, layers, **constants), provenance=about)


def _validation_batches(
    detector: Apsm, source: Source, points: Sequence[float], most: int
) -> list[Batch]:
    """Return a batch for each SNR. They do not depend on a run's seed."""
    try:
        drops = source.open("val")
    except UnfoldError as error:
        raise UnfoldError(f"{TUNED} is searched on validation drops. {error}") from None
    enough = SYMBOLS // (len(points) * VECTORS * drops.users)
    count = max(2, min(most, enough, MOST_ENTRIES // (drops.antennas * drops.users)))
    rng, batches = np.random.default_rng([0, 4, 0, 0, 3]), []
    for n, snr_db in enumerate(points):
        matrices = drops.in_order(n * count, (n + 1) * count)[1]
        s = draw_symbols(detector.constellation, (count, VECTORS, drops.users), rng)
        batches.append(transmit(source, matrices, s, snr_db, rng))
    return batches


@torch.no_grad()
def _scores(detector: Apsm, raw: Tensor, batches: Sequence[Batch]) -> Tensor:
    """Return the log of each row's score. As in training, ten extra errors steady it."""
    offsets = {
        f"sequences.{name}.offset": column[:, None].expand(-1, detector.layers)
        for name, column in zip(SEARCHED, raw.float().T, strict=True)
    }
    logs = []
    for y, h, noise_var, s in batches:
        x = detector.population_estimate(offsets, y, h, noise_var)
        logs.append((detector.constellation.wrong(x, s).flatten(1).sum(1) + 10).double().log())
    return torch.stack(logs).mean(0)
