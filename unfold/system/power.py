"""Notice symbols that were sent otherwise than ours: as ±1, ±3, or as BPSK on the diagonal."""

import torch

from unfold.constellation import REAL_BPSK
from unfold.errors import warn
from unfold.system.inputs import Inputs

FEWEST, SAMPLE = 32, 16  # vectors that can tell; channels, and vectors on each, that are looked at
MOST_RATIO = 1.7  # QPSK as ±1 ± j gives up to 2; chance gives this to under 1 in 1,000 calls


@torch.no_grad()
def check_power(call: Inputs) -> bool:
    """Warn if y is much stronger than h and the noise explain. Return whether it could tell."""
    channels, vectors = call.y.shape[:2]
    if channels * vectors < FEWEST or torch._C._are_functorch_transforms_active():
        return False
    at = slice(None, None, max(1, channels * min(vectors, SAMPLE) // SAMPLE**2))
    y, h = call.y[at, : max(SAMPLE, SAMPLE**2 // channels)], call.h[at]
    expected = h.abs().square().sum((1, 2)) + h.shape[1] * call.noise_var[at]
    ratios = y.abs().square().sum(2) / expected[:, None]
    if (ratio := ratios[ratios.isfinite()].mean()) > MOST_RATIO and ratios.nanmedian() > 1.4:
        warn(
            f"y has {ratio:.1f} times the power that h and the noise give with symbols of unit "
            "energy; for symbols of mean energy E (10 for ±1, ±3), pass h · √E, "
            "or else check noise_var."
        )
    return True


@torch.no_grad()
def check_bpsk(call: Inputs) -> None:
    """Warn if the linear estimates lie on the diagonal, where 3GPP has its BPSK."""
    y, h = call.y[:64, :64], call.h[:64]
    loading = call.noise_var[:64, None, None] * torch.eye(h.shape[2])
    x = torch.linalg.solve_ex(h.mH @ h + loading, h.mH @ y.mT).result
    if torch.sgn(x).square().imag.nanmean() > 0.5:  # one on the diagonal; by chance, 0 ± 0.13
        warn(f"The symbols lie on the diagonal, but {REAL_BPSK}")
