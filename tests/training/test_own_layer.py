"""A user's layer in a training run. Whatever is overridden or set takes effect, or is warned of."""

import warnings
from pathlib import Path

import pytest
import torch
import with_hooks
from commands import TINY, read
from problems import problem

import unfold
from unfold.apsm import perturbations
from unfold.detectors.apsm.detector import Apsm
from unfold.errors import UnfoldWarning

pytestmark = pytest.mark.usefixtures("_training_only")
WIDTH = "+model.width={init:0.1,learn:knots}"


def train(*keys):
    """Return the run and its warnings."""
    with warnings.catch_warnings(record=True, action="always", category=UnfoldWarning) as said:
        run = unfold.train(*TINY, *keys)
    return run, " ".join(str(x.message) for x in said)


def own(kind):
    return f"model._target_={kind.__module__}.{kind.__name__}"


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        [own(with_hooks.Wide), WIDTH],
        [own(with_hooks.Networks)],
        ["model=apsm_plus", own(with_hooks.RestatedPlus), "model.mu.init=0.1"],
    ],
)
@pytest.mark.parametrize("stage", ["backprop", "smoothed"])
def test_each_stage_trains_the_hooks(keys, stage, capsys):
    other = {"backprop": "smoothed", "smoothed": "backprop"}[stage]
    used = ["training.backprop.signal_clip=2"] * (stage == "backprop")
    run, said = train(*keys, f"training.{other}.steps=0", *used)
    assert not said
    assert "The back end is torch." in capsys.readouterr().out
    history = run.results.results.history
    assert min(row["validation"] for row in history) < 0.95 * history[0]["validation"]
    assert all(len(set(x)) > 1 for x in run.detector.schedule().values.values())
    inputs = problem(n=16, double=False)[:3]
    assert torch.equal(unfold.load(run.folder).llr(*inputs), run.detector.llr(*inputs))


def test_the_restated_perturbation_trains_to_the_stock_schedule():
    keys = ["model.backend=torch", "training.soft.channels=0"]
    stock, mine = (train(*keys, *more)[0] for more in ([], [own(with_hooks.Restated)]))
    assert mine.detector.schedule().values == stock.detector.schedule().values


class Iterating(Apsm):
    algorithm = "iterating"

    def iterate(self, problem):
        yield problem.b, problem.noise


class Bypassing(Apsm):
    """It restates the layer, so its own hook is left out."""

    algorithm = "bypassing"

    def real_estimate(self, problem):
        x = torch.zeros_like(problem.b)
        for mu, *_ in self.table(x):
            x = x - mu / 4 * problem.residual(x)[1]
        return x

    def level_logits(self, problem):
        x = self.real_estimate(problem)
        return x, self.constellation.gaussian_logits(x, problem.noise)

    def perturb(self, x, layer):
        return x


class Unnamed(Apsm):
    def perturb(self, x, layer):
        return x


@pytest.mark.slow
def test_an_override_that_is_never_called_is_named():
    assert "Iterating.iterate is never called" in train(own(Iterating))[1]
    run, said = train(own(Bypassing), "training.backprop.signal_clip=2")
    for words in (
        "perturb is never",
        "level_logits sets only",
        "signal_clip has no",
        "model.tau has no",
    ):
        assert words in said
    assert "model.mu" not in said
    history = run.results.results.history
    assert history[2]["validation"] < history[0]["validation"]  # Backprop has trained its layer.
    with pytest.raises(unfold.UnfoldError, match="a name of its own"):
        train(own(Unnamed))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "idle"),
    [
        (["model=mmnet_iid"], ["training.backprop.signal_clip=2", "training.backprop.taper=false"]),
        (
            ["model=apsm_plus", "training.backprop.signal_clip=2"],
            ["training.backprop.taper=false", "model.load=1"],
        ),
        (["training.smoothed.steps=0"], ["training.smoothed.lr=0.1", "trainer.strategy=ddp"]),
        (["model=apsm_l2"], ["model.tau.init=0.1", "model.tau.knots=3", "training.layer_cost=1"]),
        ([own(with_hooks.Restated)], ["model.backend=native", "training=backprop"]),
    ],
)
def test_a_key_that_has_no_effect_is_named_and_no_other(keys, idle):
    said = train(*keys, *idle)[1]
    assert said.count("no effect") == len(idle)
    assert all(text.partition("=")[0].removesuffix(".init") in said for text in idle)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["apsm_l1", "apsm_plus"])
def test_an_edit_of_the_definition_is_not_ignored(model, monkeypatch, capsys):
    monkeypatch.setattr(perturbations, "l1", lambda d, tau: d.clamp(-1.01 * tau, tau))
    with pytest.raises(unfold.UnfoldError, match=r"kernel differs.*model\.backend=torch"):
        train(f"model={model}", "run_dir=run")
    assert not Path("run").exists()
    train(f"model={model}", "model.backend=torch")
    assert "The back end is torch." in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("layers", [3, 11])
def test_a_start_of_another_depth_keeps_its_layers_and_their_networks(layers):
    first, _ = train(own(with_hooks.Networks), "run_dir=a", "training.smoothed.steps=0")
    keys = [x for x in TINY if "model.layers" not in x]
    run = unfold.train(*keys, "init=a", f"model.layers={layers}")
    start, before = unfold.load(run.folder / "start.json"), first.detector
    assert start.layers == run.detector.layers == len(run.detector.nets) == layers
    mu = before.schedule().values["mu"]
    assert start.schedule().values["mu"] == (mu + mu[-1:] * 3)[:layers]
    inputs, n = problem(n=16, double=False)[:3], min(layers, 8) - 1
    assert torch.equal(list(start.trace(*inputs))[n], list(before.trace(*inputs))[n])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "layers"), [(["init=apsm_l1", "model.layers=12"], 12), (["init=apsm_l2@7"], 7)]
)
def test_a_run_starts_from_the_papers_detector(keys, layers):
    run = unfold.train(*(x for x in TINY if "model.layers" not in x), *keys, "modulation=qpsk")
    paper = unfold.detector(keys[0][5:12], "qpsk", layers=layers).schedule()
    assert unfold.load(run.folder / "start.json").schedule() == paper
    assert run.detector.schedule().values != paper.values
    before = read(run.folder / "schedule.json")
    assert unfold.train(f"resume={run.folder}").detector.schedule().values["mu"] == before["mu"]
    with pytest.raises(unfold.UnfoldError, match="lmmse has no values to train"):
        unfold.train(*TINY, "init=lmmse")
