"""Weights, losses, optimizers and fine-tuning, through `unfold.train`."""

import math
import shlex
import shutil
import time
import warnings

import pytest
import torch
import with_network
from commands import ROOT, SERVER, TINY, Started, read, run
from problems import information, problem

import unfold
from unfold.channels.link import Batch
from unfold.errors import UnfoldWarning
from unfold.export.reading import read_schedule, shipped
from unfold.export.writing import write_schedule
from unfold.runs.folder import read_config
from unfold.training.data import Step
from unfold.training.losses import backprop_loss
from unfold.training.optimizers import advance, optimizer_of
from unfold.training.settings import Backprop, Stage

INPUTS = problem(b=40, n=16, k=4, snr_db=10, double=False)
SHORT = [text for text in TINY if not text.startswith("model.")]
pytestmark = pytest.mark.usefixtures("_without_plots")


def model(name, *keys):
    """The overrides that put a class of with_network.py in the place of a model's file."""
    gone = [f"~model.{key}" for key in ("theta1", "theta2")]
    return ["model=mmnet_iid", *gone, f"model._target_=with_network.{name}", *keys]


STEP = "+model.step={init:0.5,learn:layer}"


@pytest.mark.slow
@pytest.mark.parametrize("keys", [model("Denoised", STEP), model("Awkward", "+model.width=6")])
@pytest.mark.plots
def test_weights_survive_every_way_out_of_a_run(keys, tmp_path, capsys):
    run = unfold.train(*TINY, *keys, f"run_dir={tmp_path / 'run'}")
    assert "smoothed stage" in capsys.readouterr().out
    best = torch.load(run.folder / "best.ckpt", weights_only=True)["state_dict"]
    for name, value in run.detector.state_dict().items():
        assert torch.equal(value, best[f"detector.{name}"])
    write_schedule(run.detector.schedule(), tmp_path / "copy.json")
    (tmp_path / "copy.json").rename(tmp_path / "renamed.json")
    state = torch.get_rng_state()
    for source in ("run", "run/best.ckpt", "run/schedule.json", "renamed.json"):
        loaded = unfold.load(tmp_path / source)
        assert torch.equal(loaded(*INPUTS[:3]), run.detector(*INPUTS[:3]))
        assert not loaded.training
        assert not any(x.requires_grad for x in loaded.parameters())
    assert torch.equal(state, torch.get_rng_state())
    assert {"learning_curve.png", "schedule.safetensors"} <= {x.name for x in run.folder.iterdir()}

    for suffix in ("csv", "npz", "mat", "h", "onnx"):
        with pytest.raises(unfold.UnfoldError, match="cannot hold the weights"):
            write_schedule(read_schedule(run.folder), tmp_path / f"out.{suffix}")
    (tmp_path / "copy.safetensors").write_bytes(b"other")
    with pytest.raises(unfold.UnfoldError, match=r"weights of \w+ are missing"):
        unfold.load(tmp_path / "renamed.json")


@pytest.mark.slow
def test_the_smoothed_stage_leaves_weights_alone_even_with_weight_decay(tmp_path):
    decay = "training.smoothed.optimizer._target_=torch.optim.AdamW"
    keys = [*model("Denoised", STEP), "training.backprop.steps=0", decay]
    trained = unfold.train(*TINY, *keys, f"run_dir={tmp_path}").detector
    torch.manual_seed(0)
    start = with_network.Denoised("16qam", 8, step={"init": 0.5})
    assert all(map(torch.equal, start.net.parameters(), trained.net.parameters()))
    assert trained.schedule().values["step"] != [0.5] * 8


def test_a_detector_that_cannot_be_rebuilt_is_refused_before_training(tmp_path):
    with pytest.raises(unfold.UnfoldError, match="gives other estimates"):
        unfold.train(*TINY, *model("Forgetful", STEP), f"run_dir={tmp_path / 'run'}")
    assert not (tmp_path / "run").exists()


def test_constant_buffers_need_no_file_of_weights(tmp_path):
    schedule = with_network.Constant("qpsk", 1, step=[0.5]).schedule()
    write_schedule(schedule, tmp_path / "plain.csv")
    assert read_schedule(tmp_path / "plain.csv") == schedule


def test_a_released_run_gets_its_weights_from_the_checkpoint():
    folder = ROOT / "tests/fixtures/v3/network"
    stored = torch.load(folder / "best.ckpt", weights_only=True)["state_dict"]
    for source in (folder, folder / "best.ckpt"):
        assert torch.equal(unfold.load(source).net[0].weight, stored["detector.net.0.weight"])
    with pytest.raises(unfold.UnfoldError, match=r"lacks the weights.*best.ckpt"):
        unfold.load(folder / "schedule.json")


@pytest.mark.slow
@pytest.mark.parametrize("every_layer", [False, True])
@pytest.mark.parametrize("name", ["apsm_l1", "oampnet", "apsm_soft"])
def test_cross_entropy_raises_the_information(name, every_layer, tmp_path):
    keys = [f"model={name}", "training.backprop.loss=bce", "training.soft.channels=0"]
    keys += [f"training.backprop.every_layer={every_layer}", "training.backprop.lr=0.05"]
    keys += ["model.mu.init=0.2"] * (name == "apsm_l1")  # the usual start has little to gain here
    run = unfold.train(*TINY, *keys, "test.snr_db=9", f"run_dir={tmp_path}")
    rows = {row["detector"]: row["mutual_information"] for row in run.results.rows}
    assert rows["learned"] > rows["untrained"]


@pytest.mark.slow
def test_a_users_loss_optimizer_and_scheduler_train_and_bad_ones_are_refused(tmp_path):
    keys = [
        "training.backprop.loss=with_network.absolute_error",
        "training.backprop.optimizer._target_=torch.optim.SGD",
        "+training.backprop.optimizer.momentum=0.9",
        "training.backprop.scheduler={_target_:torch.optim.lr_scheduler.StepLR,step_size:7}",
        "training.smoothed.steps=0",
    ]
    run = unfold.train(*TINY, *keys, f"run_dir={tmp_path / 'run'}")
    state = torch.load(run.folder / "last.ckpt", weights_only=True)["optimizer_states"][0]
    assert state["param_groups"][0]["lr"] == pytest.approx(0.01 * 0.1**2)
    assert "momentum_buffer" in state["state"][0]
    for key, message in {
        "loss=with_network.no_number": "one real number",
        "loss=with_network.absent": "has no absent",
        "loss=ce": "MODULE.FUNCTION",
        "optimizer._target_=torch.nn.Linear": "subclass of torch's Optimizer",
        "optimizer._target_=torch.optim.LBFGS": "no closure",
        "scheduler={_target_:torch.optim.lr_scheduler.StepLR}": "step_size",
    }.items():
        with pytest.raises(unfold.UnfoldError, match=message):
            unfold.train(*TINY, f"training.backprop.{key}", f"run_dir={tmp_path / key[-6:]}")


@pytest.mark.parametrize("done", [0, 3, 60])
def test_the_default_rate_is_a_ramp_and_a_cosine_from_any_step(done):
    stage = Stage(steps=100, channels=1, lr=2)
    optimizer, scheduler = optimizer_of(
        "backprop", stage, [torch.nn.Parameter(torch.ones(1))], done
    )
    advance(scheduler)
    expected = min(1, (done + 2) / 5) * (1 + math.cos(math.pi * (done + 1) / 100))
    assert optimizer.param_groups[0]["lr"] == pytest.approx(expected)


@pytest.mark.parametrize("name", shipped())
def test_a_trainable_detector_starts_as_it_was_and_its_llrs_reach_every_parameter(name):
    frozen, trainable = unfold.load(name), unfold.load(name, trainable=True)
    y, h, noise_var, s = problem(frozen.constellation.name, 8, 2, 32, 4, 12, double=False)
    with torch.no_grad():
        torch.testing.assert_close(trainable(y, h, noise_var), frozen(y, h, noise_var))
    llr = trainable.llr(y, h, noise_var)
    torch.testing.assert_close(llr, frozen.llr(y, h, noise_var), rtol=2e-3, atol=2e-2)
    bits = frozen.constellation.to_bits(s).float()
    torch.nn.functional.binary_cross_entropy_with_logits(llr, bits).backward()
    gradients = torch.cat([x.grad.flatten() for x in trainable.parameters()])
    assert gradients.isfinite().all()
    assert gradients.any()


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_the_llrs_gradient_points_downhill_for_an_apsm(backend, tmp_path):
    poor = unfold.detector("apsm_l1", layers=6, mu=[0.2] * 6).schedule()
    write_schedule(poor, tmp_path / "poor.json")
    detector = unfold.load(tmp_path / "poor.json", backend=backend, trainable=True)
    optimizer, before = torch.optim.Adam(detector.parameters(), 0.2), information(detector, *INPUTS)
    bits = detector.constellation.to_bits(INPUTS[3]).float()
    for _ in range(15):
        optimizer.zero_grad()
        llr = detector.llr(*INPUTS[:3])
        torch.nn.functional.binary_cross_entropy_with_logits(llr, bits).backward()
        optimizer.step()
    assert information(detector, *INPUTS) > before + 0.02


@pytest.mark.parametrize(
    ("name", "said"), [("uma-16qam-best", "chaotic"), ("search", "no gradient"), ("soft", None)]
)
def test_a_missing_or_useless_gradient_gets_a_warning_that_names_soft(name, said):
    y, h, noise_var, _ = problem(b=2, v=1)
    with warnings.catch_warnings(record=True, action="always", category=UnfoldWarning) as caught:
        unfold.load(name)(y, h.requires_grad_(), noise_var)
    assert [said in str(x.message) and '"soft"' in str(x.message) for x in caught] == [True] * bool(
        said
    )


@pytest.mark.parametrize("with_prior", [False, True])
def test_the_search_differentiates_its_final_list_alone(with_prior):
    y, h, noise_var, _ = problem(b=2, v=2, n=6, k=3, snr_db=8)
    prior = torch.randn(2, 2, 3, 4, generator=torch.Generator().manual_seed(0)).double()
    saved, detector = [], unfold.load("search", backend="torch", max_layers=40)

    def llr(h, prior):
        return detector.llr(y, h, noise_var, prior=prior if with_prior else None)

    inputs = h.requires_grad_(), prior.requires_grad_()
    assert torch.autograd.gradcheck(llr, inputs, eps=1e-7, atol=1e-4, fast_mode=True)
    for effort in (1, 4):
        detector, sizes = unfold.load("search", effort=effort), []
        with torch.autograd.graph.saved_tensors_hooks(lambda x, to=sizes: to.append(x.numel()), id):
            llr(*inputs)
        saved.append(sum(sizes))
    assert saved[0] == saved[1]


@pytest.mark.slow
def test_fine_tuning_takes_the_model_of_its_start_and_is_never_worse(tmp_path):
    keys = [*SHORT, "init=uma-qpsk", "training.snr_db=[0,4]", "test.snr_db=2"]
    wild = ["training.backprop.lr=50", "training.smoothed.lr=50"]
    run = unfold.train(*keys, *wild, f"run_dir={tmp_path / 'wild'}")
    rows = {row["detector"]: row["errors"] for row in run.results.rows}
    assert rows["learned"] == rows["start"]
    assert "No step improved" in str(run.results)
    assert (run.detector.layers, run.detector.constellation.name) == (100, "qpsk")

    keys = [*SHORT, "init=uma-16qam-mmnet", "training.backprop.lr=0.1"]
    run = unfold.train(*keys, f"run_dir={tmp_path / 'run'}")
    rows = {row["detector"]: row["errors"] for row in run.results.rows}
    assert rows["learned"] < rows["start"]
    assert run.detector.provenance["start"] == unfold.load("uma-16qam-mmnet").provenance
    before = read(run.folder / "schedule.json")
    unfold.train(f"resume={run.folder}")
    assert read(run.folder / "schedule.json") == before


@pytest.mark.parametrize("key", ["model=oampnet", "model.mu.init=1", "modulation=qpsk"])
def test_keys_that_contradict_the_start_are_refused(key, tmp_path):
    with pytest.raises(unfold.UnfoldError, match=r"leave out|is for 16qam"):
        unfold.train(*SHORT, "init=uma-16qam", key, f"run_dir={tmp_path}")


@pytest.mark.slow
def test_a_quick_run_keeps_the_depth_of_a_users_model(tmp_path):
    (tmp_path / "model").mkdir()
    shutil.copy(ROOT / "conf/model/oampnet.yaml", tmp_path / "model/mine.yaml")
    path = f"hydra.searchpath=[file://{tmp_path}]"
    keys = [*SHORT, path, "model=mine", f"run_dir={tmp_path / 'run'}"]
    run = unfold.train(*keys, channels=INPUTS[1])
    assert run.detector.layers == read_config(run.folder)["model"]["layers"] == 10


@pytest.mark.slow
def test_detnet_trains_exports_reloads_and_is_evaluated_with_the_printed_commands(tmp_path):
    keys = [*SHORT, "model=detnet", "training.backprop.steps=60", f"run_dir={tmp_path / 'run'}"]
    done = run("unfold-train", "--config-dir=examples/conf", *keys, cwd=ROOT)
    rows = {row["detector"]: row["ser"] for row in read(tmp_path / "run/results.json")["rows"]}
    assert rows["learned"] < 0.5 * rows["untrained"]
    assert len(read(tmp_path / "run/schedule.json")["calibration"]) == 226
    printed = [shlex.split(line) for line in done.stdout.splitlines() if "imports=" in line]
    Started(*printed[0], "max_vectors=1000", f"run_dir={tmp_path / 'e'}", cwd=ROOT).succeeded()
    Started(*printed[1], cwd=ROOT).succeeded()
    assert read(tmp_path / "run/copy.json") == read(tmp_path / "run/schedule.json")
    assert read(tmp_path / "e/results.json")["rows"][0]["ser"] == pytest.approx(
        rows["learned"], rel=0.2
    )


@pytest.mark.parametrize(
    "value",
    [
        "ReLU",
        " a b",
        "",
        "1.5",
        "true",
        None,
        False,
        2.5,
        [],
        [3],
        [1, 0.5],
        [[1], None],
        {"a": "B"},
    ],
)
@pytest.mark.parametrize("suffix", ["json", "csv", "npz", "mat"])
def test_names_and_options_come_back_as_they_were(value, suffix, tmp_path):
    detector = with_network.Optioned("qpsk", 1, Extra=value, Step=[0.5])
    unfold.save(detector, tmp_path / f"s.{suffix}")
    unfold.save(detector, tmp_path / "s.h")
    assert repr(unfold.load(tmp_path / f"s.{suffix}").Extra).replace("1.0", "1") == repr(value)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (model("Unstorable", STEP.replace("step", "Step")), "No file holds the option Extra"),
        (model("OnlyEstimate", STEP, "training.backprop.every_layer=true"), "one output for its 8"),
        (
            model("OnlyEstimate", STEP, "test.detail_vectors=9"),
            "closing table.*none yet.*with_network",
        ),
        (
            [
                "model=gepnet",
                "model.layers=10",
                "data.antennas=64",
                "data.users=32",
                "training.backprop.channels=512",
            ],
            "limit of 8 GiB",
        ),
    ],
)
def test_what_would_fail_later_is_refused_before_training(keys, message, tmp_path):
    with pytest.raises(unfold.UnfoldError, match=message):
        unfold.train(*TINY, *keys, f"run_dir={tmp_path / 'run'}")
    assert not (tmp_path / "run").exists()


SEEN = []


def noting(output, batch, detector):
    SEEN.append((output.layer, output.layers))
    return with_network.absolute_error(output, batch, detector)


@pytest.mark.parametrize(("every_layer", "layers"), [(True, [1, 2, 3]), (False, [3])])
def test_a_loss_knows_its_layer(every_layer, layers):
    SEEN.clear()
    settings = Backprop(
        steps=1,
        channels=1,
        lr=1,
        signal_clip=0,
        taper=False,
        loss=f"{__name__}.noting",
        every_layer=every_layer,
    )
    detector = with_network.Denoised("16qam", 3, step=[0.5] * 3)
    backprop_loss(detector, Step("backprop", 0, Batch(*INPUTS), None, 0), settings)
    assert [(layer, 3) for layer in layers] == SEEN


@pytest.mark.slow
def test_dropout_and_buffers_resume_exactly_and_the_callers_children_live(tmp_path, monkeypatch):
    keys, child = [*TINY, *model("Restless", STEP)], SERVER.Process(target=time.sleep, args=(60,))
    child.start()
    whole = unfold.train(*keys, f"run_dir={tmp_path / 'whole'}").detector
    assert child.is_alive()
    child.kill()

    def stopping(detector, step, settings):
        if step.number == 15:
            raise RuntimeError("stop")
        return backprop_loss(detector, step, settings)

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="stop"):  # noqa: PT012
        patch.setattr("unfold.training.module.backprop_loss", stopping)
        unfold.train(*keys, f"run_dir={tmp_path / 'parts'}")
    unfold.train(f"resume={tmp_path / 'parts'}")
    assert read(tmp_path / "parts/schedule.json") == read(tmp_path / "whole/schedule.json")
    assert whole.phase.is_complex()
    assert whole.level != 1


@pytest.mark.slow
def test_a_network_that_does_not_pickle_trains_under_ddp(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))
    run("train", *TINY, *model("Restless", STEP), "trainer=ddp", f"run_dir={tmp_path}")
    rows = {row["detector"]: row["ser"] for row in read(tmp_path / "results.json")["rows"]}
    assert rows["learned"] < rows["untrained"]
