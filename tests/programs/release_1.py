"""A program for the first release (132e412). It runs there unchanged, so never adapt it.

Run it in an empty folder, with the root of a checkout as its argument.
"""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.io
import torch
from torch import nn

import unfold
from unfold.apsm.sequences import POSITIVE
from unfold.channels.rayleigh import Rayleigh
from unfold.detectors.base import Detector
from unfold.detectors.baselines.lmmse import Lmmse
from unfold.detectors.gaussian import GaussianDetector
from unfold.detectors.unfolded import Unfolded

ROOT = Path(sys.argv[1])
NAMES = ("network", "linear", "belief", "evidence", "option", "calibration", "extrinsic", "kernel")
torch.manual_seed(0)
h = torch.randn(6, 12, 3, dtype=torch.complex64) / 12**0.5
y = (h.sum(-1) * (1 + 1j) / 10**0.5) + 0.05 * torch.randn(6, 12, dtype=torch.complex64)


def command(name, *arguments):
    sys.argv = [name, *arguments]
    if name == "export":
        runpy.run_module("unfold.cli.export")["main"]()
    else:
        runpy.run_path(str(ROOT / f"{name}.py"), run_name="__main__")


class Plain(Unfolded, GaussianDetector):
    algorithm = "plain"
    domains = {"step": POSITIVE}  # noqa: RUF012

    def iterate(self, problem):
        x = torch.zeros_like(problem.b)
        for (step,) in self.table(x):
            x = self.changed(x - step * problem.residual(x)[1])
            yield x, problem.noise_var

    def changed(self, x):
        return x


def with_own(name, kind):
    """Return a detector whose own attribute of this name halves each iterate."""
    half = nn.Linear(6, 6, bias=False)
    half.weight.data = torch.eye(6) / 2

    class Own(Plain):
        def __init__(self, *arguments, **keywords):
            super().__init__(*arguments, **keywords)
            if kind != "method":
                setattr(self, name, half if kind == "module" else half.weight)

        def changed(self, x):
            own = getattr(self, name)
            return x @ own if kind == "parameter" else own(x)

    if kind == "method":
        setattr(Own, name, lambda self, x: x / 2)
    return Own("16qam", 2, step=[0.5, 0.5])


class Halving(Plain):
    def changed(self, x):
        return x / 2


expected = Halving("16qam", 2, step=[0.5, 0.5])
for name in NAMES:
    for kind in ("module", "parameter", "method"):
        own = with_own(name, kind)
        torch.testing.assert_close(own.llr(y, h, 0.01), expected.llr(y, h, 0.01))
        assert own.schedule() == expected.schedule()


class Doubtful(Lmmse):
    def iterate(self, problem):
        for r, variance in super().iterate(problem):
            yield r, variance
            yield r, 4 * variance


inputs = y[:, None], h, torch.full((6,), 0.01)
torch.testing.assert_close(Doubtful("qpsk").llr(*inputs), Lmmse("qpsk").llr(*inputs) / 4)
assert len(list(Doubtful("qpsk").trace(*inputs))) == 2


class Wrapped(Detector):
    def forward(self, y, h, noise_var):
        return Lmmse("16qam")(y, h, noise_var)

    def llr(self, y, h, noise_var):
        assert (y.ndim, h.ndim) == (2, 3)
        return Lmmse("16qam").llr(y, h, noise_var)

    estimate = bit_llrs = None


s = 0.01 * (torch.eye(12) + 0.3).to(h.dtype)
for hard in (False, True):
    got, wanted = (
        unfold.SionnaAdapter(each, "bit", hard)(y.view(2, 3, 12), h.view(2, 3, 12, 3), s)
        for each in (Wrapped("16qam"), Lmmse("16qam"))
    )
    torch.testing.assert_close(got, wanted, rtol=1e-3, atol=1e-3)


class Named(Rayleigh):
    name: str = "mine"
    title: str = "my channels"


sys.modules["mine"] = sys.modules[__name__]
small = ["data=iid", "data.antennas=16", "data.users=4"]
command("evaluate", *small, "data._target_=mine.Named", "max_vectors=100", "run_dir=named")

command("export", "uma-16qam-fast", "s.mat", "schedule.h")
exported = scipy.io.loadmat("s.mat", squeeze_me=True)
assert [len(exported[name]) for name in ("mu", "beta", "gamma", "llr")] == [50, 50, 50, 8]
assert (np.diff(exported["llr"], prepend=0) > 0).all()
Path("p.c").write_text(
    '#include "schedule.h"\n'
    "int main(void) { return !(unfold_llr[7] > unfold_llr[0] && unfold_llr_knots[7] == 128 &&\n"
    "  unfold_beta[UNFOLD_LAYERS - 1] > 0 && UNFOLD_METRIC_DIAGONAL); }\n"
)
subprocess.run("cc p.c -o p && ./p", shell=True, check=True)

scipy.io.savemat("h.mat", {"H": torch.randn(64, 40, 16, dtype=torch.complex64).numpy()})
few = ["detectors=[lmmse]", "max_vectors=100", "snr_db=10"]
command("evaluate", "data=file", "data.path=h.mat", "data.test_fraction=1", *few, "run_dir=file")
assert '"drops": 40' in Path("file/results.json").read_text()

tiny = ["training.backprop.steps=2", "training.smoothed.steps=0", "training.soft.channels=0"]
tiny += ["training.val_channels=10", "test.max_vectors=8", "model.layers=4"]
command("train", *small, *tiny, "training.snr_db.0=10", "run_dir=range")
stored = json.loads(Path("range/schedule.json").read_text())["provenance"]["config"]
assert stored["training"]["snr_db"] == [10, 20]

link = ["coded.drops=1", "coded.ofdm_symbols=60", "snr_db=20"]
command("evaluate", "experiment=coded", "extra_layers=10", *small, *link, "run_dir=coded")
print("The first release's program works.")
