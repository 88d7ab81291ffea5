"""Fit the fixed LLR curve of a version 1 schedule, by cross-entropy."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import expit
from torch import Tensor
from tqdm.auto import tqdm

from unfold.detectors.apsm.detector import Apsm
from unfold.llr.curve import DEFAULT, KNOTS, calibrate
from unfold.training.data import CHUNK, MimoData

BINS = 4096


def fit_llr_curve(detector: Apsm, data: MimoData) -> list[float]:
    """Return the curve for `detector`, from transmissions over the training drops."""
    soft, limit = data.settings.soft, KNOTS[-1]
    counts = torch.zeros(BINS, dtype=torch.float64)
    for number, start in enumerate(tqdm(range(0, soft.channels, CHUNK), desc="soft", unit="batch")):
        channels = min(CHUNK, soft.channels - start)
        y, h, noise_var, s = data.draw(
            "soft", number, channels, soft.snr_db or data.settings.snr_db
        ).batch
        llr = detector.max_log_llrs(y, h, noise_var)
        for_truth = torch.where(detector.constellation.to_bits(s), llr, -llr)
        counts += for_truth.double().clamp(-limit, limit).histc(BINS, -limit, limit)
    return fit_curve(torch.linspace(-limit, limit, 2 * BINS + 1, dtype=torch.float64)[1::2], counts)


def fit_curve(for_truth: Tensor, counts: Tensor) -> list[float]:
    """Return the rising curve of least cross-entropy, given how often each LLR for the truth came.

    Each knot is charged half a wrong bit, so that a range without errors gets a finite LLR.
    """
    # The curve is linear in its rises from knot to knot, so this is a logistic regression.
    steps = torch.ones(len(KNOTS), len(KNOTS), dtype=torch.float64).triu()
    measured = torch.stack([calibrate(for_truth, step) for step in steps], 1)
    features = torch.cat([measured, steps.T, -steps.T]).numpy()
    weights = np.concatenate([counts.numpy(), np.full(2 * len(KNOTS), 0.5)])

    def loss(rises: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        llr = features @ rises
        return weights @ np.logaddexp(0, -llr), -(weights * expit(-llr)) @ features

    start, bounds = np.diff((0.0, *DEFAULT)), [(1e-3, 50)] * len(KNOTS)
    best = minimize(loss, start, jac=True, bounds=bounds, options={"ftol": 1e-14})
    return [float(value) for value in np.cumsum(best.x)]
