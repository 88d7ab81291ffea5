"""`experiment=pilots`, with each detector tuned for the estimate as its own users would tune it.

The least-squares estimate is too large, and its error is not independent of it. So H is shrunk to
the scalar LMMSE estimate, and the noise is raised by the factor that is best on validation drops.
"""

import torch
from timing import batch
from torch import Tensor

import unfold
from unfold.channels.tr38901 import Tr38901
from unfold.detectors.base import Detector
from unfold.evaluation.lineup import lineup
from unfold.evaluation.monte_carlo import lost_information

PILOTS, FACTORS = 16, (0.8, 1, 1.15, 1.3, 1.5, 1.7)


class Tuned(Detector):
    """Gives a detector the shrunk estimate, and `factor` times the noise."""

    takes_prior = True

    def __init__(self, detector: Detector, factor: float) -> None:
        super().__init__(detector.constellation.name)
        self.detector, self.factor = detector, factor

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        return self.detector.estimate(y, *self._tuned(h, noise_var))

    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        return self.detector.bit_llrs(y, *self._tuned(h, noise_var))

    def extrinsic_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor) -> Tensor:
        return self.detector.extrinsic_llrs(y, *self._tuned(h, noise_var), prior)

    def _tuned(self, h: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        error_var = noise_var / (PILOTS + h.shape[2])
        shrink = 1 - error_var / h.abs().square().mean((1, 2))
        return h * shrink[:, None, None], self.factor * noise_var


def tuned(detector: Detector) -> Tuned:
    """Return the detector with its best factor."""
    data = batch(Tr38901(pilots=PILOTS), 13.5, 900, 8, "val")
    bits = detector.constellation.to_bits(data.s)
    choices = (Tuned(detector, factor) for factor in FACTORS)
    return min(choices, key=lambda each: lost_information(each.llr(*data[:3]), bits))


if __name__ == "__main__":
    torch.set_num_threads(1)
    plain = lineup({}, ["soft", "search", "ep", "kbest", "lmmse"], "16qam")
    detectors = {name: tuned(each) for name, each in plain.items()}
    print({name: each.factor for name, each in detectors.items()})
    print(unfold.evaluate("experiment=pilots", "detectors=[]", detectors=detectors))
