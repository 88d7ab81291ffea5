"""A program for release 0.4 (a233b1f). It runs there unchanged, so never adapt it.

Run it in an empty folder.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import nn

import unfold
from unfold.apsm.sequences import POSITIVE, LearnedArray
from unfold.channels.source import ChannelSet, Source
from unfold.detectors.base import Output
from unfold.detectors.baselines.ep import Ep
from unfold.detectors.gaussian import GaussianDetector
from unfold.detectors.problem_detector import ProblemDetector
from unfold.detectors.search.base import Searching
from unfold.detectors.search.stop import ApsmStop
from unfold.detectors.unfolded import Unfolded
from unfold.export.reading import load, read_schedule
from unfold.export.writing import write_schedule
from unfold.native import library
from unfold.system.linear import Linear

sys.modules["mine"] = sys.modules[__name__]
torch.manual_seed(0)
h = torch.randn(6, 12, 3, dtype=torch.complex64) / 12**0.5
sent = torch.full((6, 2, 3), (1 + 1j) / 10**0.5)
y = sent @ h.mT + 0.05 * torch.randn(6, 2, 12, dtype=torch.complex64)
noise_var = torch.full((6,), 0.0025)

# A modulation for each user, and a detector in one's own loop.
mixed = unfold.load("soft", modulation=["qpsk", "64qam", "16qam"])
assert not mixed.llr(y, h, noise_var)[..., 0, 2:].any()
tuned = load("soft", trainable=True)
optimizer = torch.optim.SGD(tuned.parameters(), 1e-3)
tuned.llr(y, h, 10 * noise_var).mean().backward()
optimizer.step()
write_schedule(tuned.schedule(), Path("tuned.json"))
assert read_schedule("tuned.json").values["mu"] != read_schedule("soft").values["mu"]
state = {name: x.clone() for name, x in tuned.state_dict().items()}
state["sequences.mu.offset"] += 0.5
before = tuned.schedule().values["mu"][0]
tuned.load_state_dict(state)
assert tuned.schedule().values["mu"][0] > before
assert (tuned.inverse_free, tuned.backend, unfold.load("search").gate < 20) == (
    False,
    "native",
    True,
)


class Layered(Unfolded, GaussianDetector):
    algorithm = "layered"
    domains = {"step": POSITIVE}  # noqa: RUF012
    option_names, array_names = ("width",), ("gains",)

    def __init__(self, modulation, layers, width=4, gains=None, **sequences):
        super().__init__(modulation, layers, **sequences)
        self.width, self.gains = width, LearnedArray("gains", gains, torch.ones(2).double())
        self.network = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))
        self.kernel = nn.Parameter(torch.zeros(1))

    def iterate(self, problem):
        x, (first, second) = torch.zeros_like(problem.b), self.gains(problem.b)
        for (step,) in self.table(x):
            r = x - first * step * problem.residual(x)[1]
            yield r, second * problem.noise_var
            x = r + self.kernel * self.network(r[..., None].float())[..., 0]


def loss(output, batch, detector):
    estimate, llr, logits = output
    assert isinstance(output, Output)
    assert (llr.shape[-1], logits.shape[-1]) == (detector.constellation.bits, 4)
    return (estimate - batch.s).abs().mean()


class Fixed(Source):
    title: str = "a field"

    def size(self):
        return 12, 3

    def open(self, split):
        return ChannelSet(6, 1, 12, 3, lambda drop, _: h.numpy()[drop])

    def model_name(self):
        return "Six"

    def mean_energy(self):
        return 3.0


Path("conf/model").mkdir(parents=True)
Path("conf/data").mkdir()
Path("conf/model/layered.yaml").write_text(
    "_target_: mine.Layered\nlayers: 3\nwidth: 5\nstep: {init: 0.5, learn: layer}\n"
)
Path("conf/data/fixed.yaml").write_text("_target_: mine.Fixed\nnoise: fixed\nnormalize: none\n")
own = [f"hydra.searchpath=[file://{Path.cwd()}/conf]", "data=fixed"]
keys = ["training=backprop", "training.backprop.steps=4", "training.backprop.loss=mine.loss"]
keys += ["training.backprop.every_layer=true", "training.soft.channels=25", "test.snr_db=9"]
keys += ["training.val_channels=6", "training.snr_db=8:12", "test.max_vectors=24"]
run = unfold.train(*own, "model=layered", *keys, "run_dir=run")
assert (run.folder / "schedule.safetensors").exists()
assert unfold.load(run.folder / "best.ckpt").width == 5
assert unfold.train(*own, "model=layered", *keys, "resume=run").results.rows[0]["errors"] > 0


class Wrapped(Ep):
    def estimate(self, y, h, noise_var):
        return -super().estimate(y, h, noise_var)


class OnLmmsesKernel(ProblemDetector):
    def __init__(self):
        super().__init__("16qam")
        self.backend = library.resolve("auto")

    def level_logits(self, problem):
        linear = Linear.of(problem)
        return linear.unbiased, linear.logits(self.constellation)

    def native_kernel(self, like, *, for_llrs=False):
        return unfold.detector("lmmse").native_kernel(like)


class Mine(Searching):
    algorithm, kernel_name, inverse_free = "my_stop", "stop", True
    scalar_domains, option_names = ApsmStop.scalar_domains, ApsmStop.option_names

    def parts(self, problem, scalars):
        return ApsmStop.parts(self, problem, scalars)


mine = Mine.from_schedule(replace(read_schedule("uma-16qam-stop"), algorithm="my_stop"))
torch.testing.assert_close(mine(y, h, noise_var), sent)
torch.testing.assert_close(Wrapped("16qam")(y, h, noise_var), -sent)

# Evaluations that go on, and add up.
given = {"wrapped": Wrapped("16qam"), "kernel": OnLmmsesKernel(), "stop": mine}
for seed in (0, 1):
    keys = ["schedule=run", "detectors=[lmmse]", "snr_db=9", "max_vectors=60", f"seed={seed}"]
    rows = unfold.evaluate(*own, *keys, f"run_dir=e{seed}", detectors=given).rows
assert [row["backend"] for row in rows[:2] + rows[3:]] == ["native", "native", "own", "native"]
assert rows[1]["errors"] == rows[4]["errors"]
more = unfold.evaluate("resume=e1", "max_vectors=120", "detectors=[ep]", detectors=given)
assert {row["vectors"] for row in more.rows} == {120}
assert unfold.evaluate("merge=[e0,e1]", "run_dir=sum").rows[0]["vectors"] == 180
stored = json.loads(Path("sum/results.json").read_text())
assert stored["provenance"]["title"].startswith("Six, 12 × 3")
assert np.isfinite([row["ebn0_db"] for row in stored["rows"]]).all()
print("The program of release 0.4 works.")
