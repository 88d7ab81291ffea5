"""The last stage: fit the curve that calibrates the LLRs, by cross-entropy."""

import torch
from torch import Tensor
from torch.nn.functional import softplus
from tqdm.auto import tqdm

from unfold.detectors.apsm.calibration import DEFAULT, KNOTS, calibrate
from unfold.detectors.apsm.detector import Apsm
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
    default = for_truth.new_tensor((0.0, *DEFAULT))
    log_rises = default.diff().log().requires_grad_()
    optimizer = torch.optim.LBFGS([log_rises], max_iter=300, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        curve = log_rises.exp().cumsum(0)
        value = (
            counts @ softplus(-calibrate(for_truth, curve))
            + (softplus(curve) + softplus(-curve)).sum() / 2
        )
        value.backward()
        return value.detach()

    optimizer.step(loss)
    return log_rises.detach().exp().cumsum(0).clamp_min(1e-3).tolist()
