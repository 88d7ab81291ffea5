"""Callbacks, loggers, keys of the Trainer, optimizers and growing, also stopped and resumed."""

import csv
from pathlib import Path

import pytest
import torch
from commands import ROOT, TINY, read, run
from lightning import Callback
from lightning.pytorch.callbacks import (
    EarlyStopping,
    GradientAccumulationScheduler,
    LearningRateMonitor,
    ModelCheckpoint,
    TQDMProgressBar,
)
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfold
from unfold.errors import UnfoldWarning
from unfold.training import module
from unfold.training.optimizers import advance, check_optimizer, optimizer_of
from unfold.training.settings import Stage

pytestmark = pytest.mark.usefixtures("_training_only", "_without_plots")
KEYS = [*TINY[:-2], "training.soft.channels=0", "test.max_vectors=100"]
SCHEDULERS = "torch.optim.lr_scheduler"


class Watching(Callback):
    def __init__(self):
        self.tables, self.counters = [], []

    def on_train_batch_end(self, trainer, unfolding, *_):
        self.tables.append(unfolding.detector.table(torch.empty(0)).detach())
        self.counters.append((trainer.current_epoch, trainer.global_step))
        unfolding.log("mine", float(trainer.global_step))


class Nudging(Callback):
    """It changes the training, by a state of its own."""

    count = 0

    def on_train_epoch_end(self, trainer, unfolding):
        self.count += 1
        unfolding.detector.sequences["mu"].offset.data -= 0.01 * self.count * trainer.current_epoch

    def state_dict(self):
        return {"count": self.count}

    def load_state_dict(self, state):
        self.count = state["count"]


class Growing(torch.optim.SGD):
    """As Prodigy does, it keeps its step size in its groups."""

    def step(self, closure=None):
        group = self.param_groups[0]
        group["d"] = 1.1 * group.get("d", 0.1)
        for parameter in group["params"]:
            parameter.grad *= group["d"]
        return super().step(closure)


class Modal(torch.optim.Adam):
    """As a schedule-free optimizer does, it steps only in train mode, at other parameters."""

    def train(self, mode=True):
        group = self.param_groups[0]
        if group.get("training", False) != mode:
            group["training"] = mode
            for parameter in group["params"]:
                parameter.data += 0.25 if mode else -0.25

    def eval(self):
        self.train(False)

    def step(self, closure=None):
        assert self.param_groups[0]["training"]
        return super().step(closure)


class Forgetful(torch.optim.SGD):
    steps = 0

    def step(self, closure=None):
        self.steps += 1
        self.param_groups[0]["params"][0].grad /= self.steps
        return super().step(closure)


def broken_and_whole(keys, monkeypatch, callbacks=list, at=15):
    """Return the schedules of a run that was stopped at a step of backprop, and of a whole one."""
    whole = unfold.train(*KEYS, *keys, "run_dir=whole", callbacks=callbacks())
    healthy = module.backprop_loss

    def stopping(detector, step, settings):
        if step.number == at and Path("parts/last.ckpt").exists():
            raise KeyError("stop")
        return healthy(detector, step, settings)

    with monkeypatch.context() as patch, pytest.raises(KeyError, match="stop"):  # noqa: PT012
        patch.setattr(module, "backprop_loss", stopping)
        unfold.train(*KEYS, *keys, "run_dir=parts", callbacks=callbacks())
    parts = unfold.train("resume=parts", callbacks=callbacks())
    last = [unfold.load(x.folder / "last.ckpt").schedule().values for x in (parts, whole)]
    assert last[0] == last[1]
    return [read(x.folder / "schedule.json") for x in (parts, whole)]


@pytest.mark.slow
def test_lightnings_own_callbacks_and_logger_work():
    keeper = ModelCheckpoint(monitor="val_ser/9_dB", save_top_k=2)
    callbacks = [keeper, LearningRateMonitor(), Watching(), TQDMProgressBar()]
    done = unfold.train(*KEYS, callbacks=callbacks, logger=CSVLogger("logs"))
    rows = list(
        csv.DictReader(Path("logs/lightning_logs/version_0/metrics.csv").read_text().splitlines())
    )
    logged = [float(row["0_ser/mean_on_validation"]) for row in rows if row["val/score"]]
    assert logged == pytest.approx([x["validation"] for x in done.results.results.history[1:]])
    assert sum(bool(row["loss/backprop"]) for row in rows) == 20
    assert max(float(row["lr-Adam"] or 0) for row in rows) == pytest.approx(0.01)
    assert len(keeper.best_k_models) == 2
    assert unfold.load(keeper.best_model_path).layers == 8
    board = EventAccumulator(str(done.folder / "tensorboard/learned")).Reload()
    assert [(x.step, x.value) for x in board.Scalars("mine")] == [(n, n) for n in range(1, 41)]
    assert [x.step for x in board.Scalars("val_ser/9_dB")] == [0, 10, 20, 30, 40]
    assert done.detector.schedule() == unfold.train(*KEYS).detector.schedule()


@pytest.mark.slow
def test_the_config_groups_and_the_keys_of_the_trainer_work_from_the_command_line(tmp_path):
    keys = ["callbacks=[early_stopping,model_checkpoint,lr_monitor]", "logger=csv", "run_dir=a"]
    keys += ["callbacks.early_stopping.min_delta=1", "callbacks.early_stopping.patience=1"]
    done = run("train", *KEYS, *keys, "+trainer.profiler=simple", cwd=tmp_path)
    assert "A callback ended the training after 20 of 40 steps" in done.stdout
    assert "Profiler Report" in done.stdout + done.stderr
    assert "lr-Adam" in (tmp_path / "a/lightning_logs/version_0/metrics.csv").read_text()
    assert len(list(tmp_path.glob("a/checkpoints/*.ckpt"))) == 2
    assert [x.name for x in tmp_path.iterdir()] == ["a"]
    before = read(tmp_path / "a/schedule.json")
    assert before["mu"] == unfold.load(tmp_path / "a/best.ckpt").schedule().values["mu"]
    assert len(unfold.train("resume=a").results.results.history) == 3
    with pytest.warns(UnfoldWarning, match="goes on without EarlyStopping"):
        assert len(unfold.train("resume=a", "callbacks=[]").results.results.history) == 5


@pytest.mark.slow
def test_a_run_with_callbacks_resumes_to_the_schedule_of_an_unbroken_one(monkeypatch):
    watchers = []

    def callbacks():
        watchers.append(Watching())
        return [Nudging(), EarlyStopping("val/score", min_delta=1, patience=2), watchers[-1]]

    parts, whole = broken_and_whole([], monkeypatch, callbacks)
    assert parts == whole
    assert watchers[0].counters[10:] == watchers[2].counters
    assert watchers[2].counters[-1] == (2, 30)
    with pytest.warns(UnfoldWarning, match="goes on without Nudging"):
        unfold.train("resume=parts")


@pytest.mark.slow
def test_a_run_that_is_out_of_time_exports_and_then_goes_on():
    first = unfold.train(*KEYS, "+trainer.max_time=00:00:00:00", "run_dir=a")
    assert "out of time after 10 of 40 steps" in str(first.results)
    assert len(unfold.train("resume=a").results.results.history) == 3
    rest = unfold.train("resume=a", "+trainer.max_time={hours:1}")
    assert "out of time" not in str(rest.results)
    assert rest.detector.schedule() == unfold.train(*KEYS).detector.schedule()


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("+trainer.accumulate_grad_batches=4", "one step; raise training.backprop.channels"),
        ("+trainer.precision=16-mixed", "16 bits would ruin G"),
        ("trainer.precision=64", "own precision"),
        ("+trainer.gradient_clip_val=1", "training.backprop.clip_norm"),
        ("+trainer.max_epochs=3", "training.backprop.steps"),
        ("+trainer.val_check_interval=3", "training.validate_every"),
        ("trainer.max_time=00:00:01:00", r"write \+trainer.max_time="),
        ("+trainer.max_time=60", "DD:HH:MM:SS"),
        ("+trainer.max_time=1:00", "DD:HH:MM:SS"),
        ("+trainer.profiler=best", "'simple'"),
        ("+trainer.profilr=simple", "Did you mean profiler"),
        ("trainer.strategy=fsdp", "'ddp'"),
        ("+callbacks.mine._target_=torch.nn.ReLU", "Lightning's Callback"),
        (
            "+callbacks.mine={_target_:lightning.pytorch.callbacks.Timer,x:1}",
            "callbacks.mine cannot be built",
        ),
        ("training.backprop.optimizer._target_=torch.optim.SparseAdam", "dense gradients"),
        ("training.backprop.optimizer._target_=torch.optim.Muon", "cannot be built"),
        ("training.grow={by:0}", "training.grow.by is 0"),
        ("training.grow.by=2", "Set all of it at once"),
        ("training.grow=true", "training.grow is True: it should be a group of keys"),
    ],
)
def test_what_cannot_work_is_refused_in_one_line_before_any_work(key, words):
    with pytest.raises(unfold.UnfoldError, match=words) as refusal:
        unfold.train(*KEYS, key)
    assert "\n" not in str(refusal.value)
    assert not list(Path().iterdir())


def test_a_callback_that_does_not_fit_gets_a_short_error():
    with pytest.raises(unfold.UnfoldError, match=r"raise training\.backprop\.channels"):
        unfold.train(*KEYS, callbacks=[GradientAccumulationScheduler({0: 2})])
    for kind in (EarlyStopping, ModelCheckpoint):
        with pytest.raises(unfold.UnfoldError, match=r"val_loss.*val/current_score"):
            unfold.train(*KEYS, callbacks=[kind(monitor="val_loss")])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Growing", "Modal"])
def test_any_optimizer_resumes_to_the_schedule_of_an_unbroken_run(name, monkeypatch):
    keys = [f"training.{x}.optimizer._target_={__name__}.{name}" for x in ("backprop", "smoothed")]
    parts, whole = broken_and_whole(keys, monkeypatch)
    assert parts == whole
    groups = torch.load("whole/last.ckpt")["optimizer_states"][0]["param_groups"]
    assert groups[0].get("d", 0.1 * 1.1**20) == pytest.approx(0.1 * 1.1**20)
    assert not groups[0].get("training")


def test_an_optimizer_that_cannot_be_resumed_is_warned_of():
    stage = Stage(steps=9, channels=1, lr=0.1, optimizer={"_target_": f"{__name__}.Forgetful"})
    with pytest.warns(UnfoldWarning, match="outside its state_dict"):
        check_optimizer("backprop", stage)


@pytest.mark.parametrize(
    ("name", "more", "rates"),
    [
        ("SequentialLR", {"milestones": [2]}, [0.1, 0.1, 1, 0.5, 0.25]),
        ("ChainedScheduler", {}, [0.1, 0.05, 0.25, 0.125, 0.0625]),
    ],
)
def test_schedulers_can_be_nested(name, more, rates):
    first = {"_target_": f"{SCHEDULERS}.ConstantLR", "factor": 0.1, "total_iters": 2}
    second = {"_target_": f"{SCHEDULERS}.ExponentialLR", "gamma": 0.5}
    config = {"_target_": f"{SCHEDULERS}.{name}", "schedulers": [first, second], **more}
    check_optimizer("backprop", stage := Stage(steps=9, channels=1, lr=1, scheduler=config))
    optimizer, scheduler = optimizer_of("backprop", stage, [torch.nn.Parameter(torch.ones(1))])
    for rate in rates:
        assert optimizer.param_groups[0]["lr"] == pytest.approx(rate)
        advance(scheduler)


@pytest.mark.slow
@pytest.mark.parametrize("freeze", [True, False])
@pytest.mark.parametrize(
    "keys",
    [
        ["training.backprop.optimizer._target_=torch.optim.AdamW"],
        ["training.backprop.steps=0"],
        ["model=oampnet"],
    ],
)
def test_each_depth_moves_its_own_layers_and_no_others(keys, freeze):
    grow, watcher = f"training.grow={{start: 2, by: 2, freeze: {freeze}}}", Watching()
    per_layer = [f"model.{x}.learn=layer" for x in ("mu", "beta", "tau", "rho")]
    more = per_layer * (not freeze and "model=oampnet" not in keys)
    unfold.train(*KEYS, *keys, *more, grow, callbacks=[watcher])
    moved = (torch.stack(watcher.tables).diff(dim=0) != 0).any(-1)
    for depth, steps in zip((2, 4, 6, 8), (moved[:4], *moved[4:19].split(5)), strict=True):
        assert steps.any(0).tolist() == [(depth - 2) * freeze <= n < depth for n in range(8)]


def test_a_depth_is_trained_as_a_detector_of_that_depth_would_be():
    keys = [
        *KEYS,
        "training.smoothed.steps=0",
        *(f"model.{x}.learn=layer" for x in ("mu", "beta", "tau", "rho")),
    ]
    grown, short = Watching(), Watching()
    unfold.train(*keys, "training.grow={start: 3, by: 5}", callbacks=[grown])
    unfold.train(*keys, "model.layers=3", "training.backprop.steps=10", callbacks=[short])
    torch.testing.assert_close(grown.tables[9][:3], short.tables[9])


@pytest.mark.slow
@pytest.mark.parametrize("grow", ["{}", "{start: 4, by: 4}"])
def test_a_growing_run_resumes_to_the_schedule_of_an_unbroken_one(grow, monkeypatch):
    keys = [f"training.grow={grow}", "model._target_=with_hooks.Networks"]
    parts, whole = broken_and_whole(keys, monkeypatch)
    assert parts == whole


@pytest.mark.slow
def test_the_network_of_a_layer_freezes_with_it():
    weights = []

    class Noting(Callback):
        def on_train_batch_end(self, trainer, unfolding, *_):
            nets = [*unfolding.detector.nets, unfolding.detector.shared]
            weights.append(torch.cat([net.bias.detach() for net in nets]))

    keys = ["model._target_=with_hooks.Networks", "training.grow={start: 4, by: 4}"]
    unfold.train(*KEYS, *keys, callbacks=[Noting()])
    assert (weights[19] != weights[9]).tolist() == [False] * 4 + [True] * 5


def test_a_growing_run_is_refused_if_it_cannot_grow():
    for keys, words in {
        ("model.layers=30",): "30 depths for 20 steps",
        ("model.mu.learn=knots",): "Knots cannot freeze",
    }.items():
        with pytest.raises(unfold.UnfoldError, match=words):
            unfold.train(*KEYS, "training.grow={}", *keys)


@pytest.mark.slow
def test_hooks_grow_with_callbacks_under_ddp(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))
    keys = [
        "model._target_=with_hooks.Networks",
        "training.grow={by: 3}",
        "trainer=ddp",
        "run_dir=a",
    ]
    keys += ["callbacks=[early_stopping,model_checkpoint,lr_monitor]", "logger=csv"]
    keys += ["callbacks.early_stopping.min_delta=1", "callbacks.early_stopping.patience=2"]
    assert "after 30 of 40 steps" in run("train", *KEYS, *keys, cwd=tmp_path).stdout
    assert "val/score" in (tmp_path / "a/lightning_logs/version_0/metrics.csv").read_text()
