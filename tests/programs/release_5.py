"""A program for release 0.5 (37d1344). It runs there unchanged, so never adapt it.

Run it in an empty folder.
"""

import sys
from pathlib import Path

import hydra
import torch

import unfold
from unfold.cli.train import train
from unfold.detectors.apsm import layers
from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.baselines.kbest import KBest
from unfold.resources import resource_folder
from unfold.runs import overrides
from unfold.runs.folder import read_config
from unfold.runs.training import resolve, run

sys.modules["mine"] = sys.modules[__name__]
torch.manual_seed(0)
h = torch.randn(6, 12, 3, dtype=torch.complex128) / 12**0.5
sent = torch.full((6, 2, 3), (1 + 1j) / 10**0.5, dtype=h.dtype)
y = sent @ h.mT + 0.05 * torch.randn(6, 2, 12, dtype=h.dtype)
noise_var = torch.full((6,), 0.0025, dtype=torch.float64)

# The guided search, a saved detector, and the layers as functions.
guided = unfold.load("guided", paths=8)
unfold.save(guided, "guided.json")
assert torch.equal(unfold.load("guided.json").llr(y, h, noise_var), guided.llr(y, h, noise_var))
short = unfold.detector("apsm_l1", layers=5)
table = short.layer_table(noise_var)
torch.testing.assert_close(
    layers.estimate(short.variant, table, y, h, noise_var), short(y, h, noise_var)
)
assert table.shape == (5, len(layers.COLUMNS))


class Second(KBest):
    def paths(self, problem):
        return super().paths(problem)[:, :, 1:]


assert Second("16qam").backend == "torch"
assert not torch.equal(Second("16qam")(y, h, noise_var), KBest("16qam")(y, h, noise_var))


class Watched(Apsm):
    """It has an option with a name that later became a hook, and numbers for TensorBoard."""

    algorithm = "watched"
    option_names = (*Apsm.option_names, "adapt")

    def __init__(self, modulation, layers, adapt=True, **more):
        super().__init__(modulation, layers, **more)
        self.adapt = adapt

    def diagnostics(self, y, h, noise_var, s):
        seen.append(len(y))
        return {**super().diagnostics(y, h, noise_var, s), "one": 1.0}


seen = []
keys = ["experiment=quick", "data.antennas=8", "data.users=3", "test.max_vectors=100"]
keys += ["training.backprop.steps=4", "training.smoothed.steps=4", "training.val_channels=20"]
keys += ["training.soft.channels=0", "training.patience=2"]
first = unfold.train(*keys, "model.layers=4", "model._target_=mine.Watched", "run_dir=first")
assert seen
assert 0 < first.score < 1
assert unfold.load("first").adapt is True

# A plan from a config, and a Hydra program of one's own around the command's task.
with overrides.composed(
    "train", [*keys, "init=first", "training.smoothed.lr=0.5", "run_dir=second"]
) as config:
    assert overrides.typed_keys().keys() >= {"init", "run_dir"}
    assert overrides.choice("experiment") == "quick"
    assert run(resolve(config)).folder == Path("second")
training = read_config(Path("second"))["training"]
assert (training["smoothed"]["lr"], training["backprop"]["lr"]) == (0.5, 0.0025)
sys.argv[1:] = [*keys, "model.layers=3", "run_dir=third"]
hydra.main(str(resource_folder("conf")), "train", version_base="1.3")(train)()
assert unfold.load("third").layers == 3
print("The program of release 0.5 works.")
