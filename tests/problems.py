"""Seeded detection problems and schedules, made without the package's channel code."""

import numpy as np
import torch
from reference import levels

from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.apsm.plus import ApsmPlus

MODULATIONS = ["bpsk", "qpsk", "16qam", "64qam", "256qam"]
VARIANTS = {
    "l1": {},
    "l2": {"perturbation": "l2"},
    "none": {"perturbation": "none", "rho_unit": "absolute"},
    "plus": {"metric": "identity", "best_every": 0},
    "plus-diagonal": {"metric": "diagonal", "best_every": 1},
    "plus-gram": {"metric": "gram", "best_every": 4, "load": 0.2},
}


def problem(
    modulation="16qam", b=6, v=3, n=12, k=4, snr_db=15, seed=0, double=True, correlation=0.0
):
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5

    h = (1 - correlation) ** 0.5 * normal(b, n, k) + correlation**0.5 * normal(b, n, 1)
    h /= n**0.5
    s = rng.choice(levels(modulation), (b, v, k)).astype(complex)
    if modulation != "bpsk":
        s += 1j * rng.choice(levels(modulation), (b, v, k))
    noise_var = (abs(h) ** 2).sum((1, 2)) / n / 10 ** (snr_db / 10)
    y = s @ h.mT + noise_var[:, None, None] ** 0.5 * normal(b, v, n)
    wide, real = (torch.complex128, torch.float64) if double else (torch.complex64, torch.float32)
    y, h, s = (torch.tensor(x, dtype=wide) for x in (y, h, s))
    return y, h, torch.tensor(noise_var, dtype=real), s


def random_detector(variant="l1", modulation="16qam", layers=6, seed=0, learn=False, **arguments):
    rng = np.random.default_rng(seed)
    ranges = {"mu": (0.5, 1.5), "beta": (0.3, 0.9), "tau": (0.01, 0.1), "rho": (0.01, 0.3)}
    kind = ApsmPlus if variant.startswith("plus") else Apsm
    if kind is ApsmPlus:
        ranges |= {"gamma": (0.1, 0.9), "cap": (0.2, 0.6), "taper": (0.3, 1.5)}
    if learn:
        values = {name: {"init": sum(ends) / 2, "learn": "layer"} for name, ends in ranges.items()}
    else:
        values = {name: rng.uniform(*ends, layers).tolist() for name, ends in ranges.items()}
    detector = kind(modulation, layers, **values | VARIANTS[variant] | arguments)
    for parameter in detector.parameters():
        parameter.data = torch.tensor(rng.normal(0, 0.3, layers), dtype=torch.float32)
    return detector


def ser(detector, y, h, noise_var, s):
    return detector.constellation.wrong(detector(y, h, noise_var), s).double().mean().item()


def information(detector, y, h, noise_var, s):
    signs = 2.0 * detector.constellation.to_bits(s) - 1
    lost = torch.nn.functional.softplus(-signs * detector.llr(y, h, noise_var)).mean()
    return 1 - lost.item() / np.log(2)
