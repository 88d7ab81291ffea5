"""A program for the second release (7cebf6f). It runs there unchanged, so never adapt it.

Run it in an empty folder.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.io
import torch

import unfold
from unfold.channels.rayleigh import Rayleigh
from unfold.detectors import soft
from unfold.detectors.apsm.searching import Parts, Searching
from unfold.detectors.apsm.stop import ApsmStop
from unfold.detectors.apsm.walk import Start
from unfold.detectors.base import Detector
from unfold.detectors.calibrated import Calibrated
from unfold.detectors.linear import Linear
from unfold.detectors.problem import Problem
from unfold.export.reading import read_schedule
from unfold.export.writing import write_schedule

torch.manual_seed(0)
h = torch.randn(6, 12, 3, dtype=torch.complex64) / 12**0.5
y = (h.sum(-1) * (1 + 1j) / 10**0.5)[:, None] + 0.05 * torch.randn(6, 2, 12, dtype=torch.complex64)
noise_var, sent = torch.full((6,), 0.0025), torch.full((6, 2, 3), (1 + 1j) / 10**0.5)

search, prior = unfold.load("search", effort=2, max_layers=50), torch.ones(6, 2, 3, 4)
torch.testing.assert_close(search(y, h, noise_cov=np.full(12, 0.0025)), sent)
llr = search.llr(y, h, noise_var, prior=prior)
torch.testing.assert_close(search.extrinsic(y, h, noise_var, prior), llr)
adapted = unfold.SionnaAdapter(search)(y, h[:, None], 0.0025, prior)
torch.testing.assert_close(adapted, llr, rtol=1e-3, atol=1e-3)
torch.testing.assert_close(
    search.evidence(y, h, noise_var).llr(search.network.float()),
    search.llr(y, h, noise_var),
    rtol=1e-2,
    atol=1e-2,
)
assert search.belief(Problem.of(y, h, noise_var, search.constellation))[1].shape == (6, 2, 6, 4)
assert (search.option("max_layers"), search.fields()["depth"], search.kernel) == (50, 50, "search")
search.network = None
plain = unfold.detector("lmmse").llr(y, h, noise_var)
torch.testing.assert_close(search.llr(y, h, noise_var), plain)


class Mine(Searching):
    algorithm, kernel = "mine", "stop"
    scalar_domains, option_names = ApsmStop.scalar_domains, ApsmStop.option_names

    def parts(self, problem, scalars):
        start = Start(Linear.of(problem).mean)
        return Parts(start, problem, "diagonal", lambda found: 0 * found.least - 10)


mine = Mine.from_schedule(
    replace(read_schedule("uma-16qam-stop"), algorithm="mine"), backend="torch"
)
torch.testing.assert_close(mine(y, h, noise_var), sent)


class Believing(Calibrated):
    def __init__(self):
        super().__init__("16qam")
        self.network = soft.shipped("oamp")

    def belief(self, problem):
        linear = self.linear(problem)
        return linear.unbiased, linear.logits(self.constellation)

    def estimate(self, y, h, noise_var):
        return sent


llr = Believing().llr(y, h, noise_var)
assert torch.equal(llr > 0, plain > 0)
assert not torch.allclose(llr, plain)


class Echo(Detector):
    takes_prior = True
    estimate = bit_llrs = None

    def extrinsic(self, y, h, noise_var, prior):
        return 2 * prior


assert torch.equal(Echo("16qam").llr(y, h, noise_var, prior=prior), 2 * prior)


class Named(Rayleigh):
    def name(self):
        return "Mine"


assert (Named().title(), Rayleigh().name()) == ("Mine, 64 × 16", "iid Rayleigh")

write_schedule(read_schedule("uma8x4-16qam"), Path("s.mat"))
assert {"metric_load", "beta_n", "gamma_n", "calibration"} <= scipy.io.loadmat("s.mat").keys()
results = unfold.evaluate(
    "snr_db=10",
    "max_vectors=100",
    "detectors=[search@4]",
    channels=torch.randn(20, 8, 2, dtype=torch.complex64),
    detectors={"zero": lambda y, h, noise_var: 0 * y[..., :2]},
)
assert [row["detector"] for row in results.rows] == ["zero", "search@4"]
assert "ser_vs_snr" in results.figures()
print("The second release's program works.")
