"""How far `soft`'s LLR follows its own prior, and what that does behind a decoder.

`soft` stands beside two versions of itself that are exactly extrinsic. They withhold the priors of
the bits that they put out: of half of the bits at a time, or of one bit at a time.
"""

import sys
import tempfile

import numpy as np
import torch
from torch import Tensor

import unfold
from unfold.channels.link import draw_prior, draw_symbols, transmit
from unfold.channels.rayleigh import Rayleigh
from unfold.detectors.base import Detector

SYSTEMS = {
    "UMa 64 × 16": ["snr_db=[9,10]", "coded.drops=100"],
    "UMa 8 × 4": ["data.rows=2", "data.columns=2", "data.users=4", "snr_db=12", "coded.drops=400"],
}


class Withholding(Detector):
    """Runs `soft` once for each of so many groups of bits, or with no number, for each bit."""

    takes_prior = True

    def __init__(self, groups: int | None = None) -> None:
        super().__init__("16qam")
        self.soft, self.groups = unfold.load("soft"), groups

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        return self.soft.estimate(y, h, noise_var)

    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        return self.soft.bit_llrs(y, h, noise_var)

    def extrinsic_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor) -> Tensor:
        count = prior.shape[2:].numel()
        group = torch.arange(count).view(prior.shape[2:]) % (self.groups or count)
        llr = torch.zeros_like(prior)
        for own in (group == n for n in range(self.groups or count)):
            llr = self.soft.extrinsic_llrs(y, h, noise_var, prior * ~own).where(own, llr)
        return llr


def echo(detector: Detector, source: Rayleigh, snr_db: float) -> float:
    """Return the mean move of a bit's LLR when its own prior goes from −20 to 20."""
    rng = np.random.default_rng(0)
    s = draw_symbols(detector.constellation, (500, 4, source.users), rng)
    inputs = transmit(source, source.open("test").in_order(0, 500)[1], s, snr_db, rng)[:3]
    prior, llrs = draw_prior(detector.constellation.to_bits(s), rng), []
    for value in (-20, 20):
        prior[:, :, 0, 0] = value
        llrs.append(detector.llr(*inputs, prior=prior)[:, :, 0, 0])
    return float((llrs[1] - llrs[0]).abs().mean())


def main() -> None:
    """Print both."""
    detectors = {"soft": unfold.load("soft"), "by halves": Withholding(2), "by bits": Withholding()}
    for label, detector in detectors.items():
        print(f"{label}: moves by {echo(detector, Rayleigh(antennas=16, users=16), 14):.2f}")
    for keys in SYSTEMS.values():
        with tempfile.TemporaryDirectory() as folder:
            link = ["link=coded", "coded.outer_iterations=3", "detectors=[lmmse]", *keys]
            print(unfold.evaluate(*link, *sys.argv[1:], f"run_dir={folder}", detectors=detectors))


if __name__ == "__main__":
    main()
