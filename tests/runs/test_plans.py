"""A run's plan and its identity: what the user gave, and what may be resumed or merged."""

import dataclasses
import os
import shutil

import numpy as np
import pytest
from commands import ROOT, TINY, read, run

import unfold
from unfold.channels.files.source import Files
from unfold.channels.rayleigh import Rayleigh
from unfold.channels.source import caveats_of, title_of
from unfold.errors import UnfoldWarning
from unfold.evaluation import point
from unfold.evaluation.monte_carlo import UncodedLink
from unfold.runs import evaluation, training
from unfold.runs.folder import read_config
from unfold.runs.overrides import composed

SHORT = [text for text in TINY if not text.startswith("model.")]
FILE = ["data=file", "data.path=h.npy", "data.axes=[drop,antenna,user]"]
FEW = ["snr_db=[8]", "max_vectors=1000", "detectors=[lmmse]", "detail_vectors=0"]
IID = ["data=iid", "data.antennas=8", "data.users=4"]
pytestmark = pytest.mark.usefixtures("_without_plots")


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("unfold.runs.evaluation.draw", lambda *_: None)


def write_channels(gain=1.0, last=1.0):
    """Write a file that keeps its size and its time, as `cp -p` and archives do."""
    h = gain * np.random.default_rng(0).normal(size=(100, 8, 8)).view(complex)
    h[-1, 0, 0] *= last
    np.save("h.npy", h)
    os.utime("h.npy", (0, 0))


def planned(*keys):
    with composed("train", [*SHORT, *keys]) as config:
        return training.resolve(config)


def test_a_plan_is_frozen_writes_nothing_and_runs_without_hydra(tmp_path):
    with composed("evaluate", [*IID, *FEW, "run_dir=e"]) as config:
        plans = evaluation.resolve(config), planned("model.layers=4", "run_dir=t")
    assert not list(tmp_path.iterdir())
    for plan, module in zip(plans, (evaluation, training), strict=True):
        with pytest.raises(dataclasses.FrozenInstanceError):
            plan.place = None
        assert read(module.run(plan).folder / "identity.json") == plan.identity.document()


@pytest.mark.slow
def test_a_replaced_channel_file_is_not_resumed_or_merged_and_a_renamed_one_is_merged():
    write_channels()
    shutil.copy("h.npy", "same.npy")
    first = unfold.evaluate(*FILE, *FEW, "run_dir=a").rows
    unfold.evaluate(*FILE, *FEW, "data.path=same.npy", "seed=2", "run_dir=c")
    trained = unfold.train(*(x for x in TINY if "data" not in x), *FILE, "run_dir=t")
    write_channels(last=2)
    unfold.evaluate(*FILE, *FEW, "seed=1", "run_dir=b")
    for call, keys in (
        (unfold.evaluate, ["resume=a", "max_vectors=2000"]),
        (unfold.train, ["resume=t"]),
    ):
        with pytest.raises(unfold.UnfoldError, match="the channel file has changed"):
            call(*keys)
    with pytest.raises(unfold.UnfoldError, match="differ in the channel file"):
        unfold.evaluate("merge=[a,b]")
    assert unfold.evaluate("merge=[a,c]").rows[0]["vectors"] == 2000
    assert "other matrices" in str(unfold.evaluate(*FILE, *FEW, f"schedule={trained.folder}"))
    write_channels()
    assert unfold.evaluate("resume=a").rows == first


def test_a_schedule_that_was_replaced_during_the_first_snr_is_not_resumed(tmp_path, monkeypatch):
    unfold.save(unfold.load("uma-16qam-fast"), "s.json")
    send = UncodedLink.send

    def stopping(link, units, *more):
        if units.start:
            raise KeyboardInterrupt
        return send(link, units, *more)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(point, "SAVE_SECONDS", 0)
        patch.setattr(UncodedLink, "send", stopping)
        unfold.evaluate(*IID, *FEW, "max_vectors=3000", "schedule=s.json", "run_dir=a")
    assert not (tmp_path / "a/results.json").exists()
    unfold.save(unfold.load("uma-16qam"), "s.json")
    with pytest.raises(unfold.UnfoldError, match="the detector learned has changed"):
        unfold.evaluate("resume=a")


def test_another_detector_under_a_label_or_an_edited_config_is_not_resumed(tmp_path):
    unfold.evaluate(*IID, *FEW, "run_dir=a", detectors={"own": unfold.load("kbest", k=2)})
    with pytest.raises(unfold.UnfoldError, match="the detector own has changed"):
        unfold.evaluate("resume=a", detectors={"own": unfold.load("kbest", k=4)})
    config = tmp_path / "a/config.yaml"
    config.write_text(config.read_text().replace("\nvectors: 1", "\nvectors: 2"), "utf-16")
    with pytest.raises(unfold.UnfoldError, match="vectors has changed"):
        unfold.evaluate("resume=a", detectors={"own": unfold.load("kbest", k=2)})


def test_a_run_without_an_identity_says_what_could_not_be_checked():
    shutil.copytree(ROOT / "tests/fixtures/v4/evaluation", "old")
    for keys in (["merge=[old]"], ["resume=old"]):
        with pytest.warns(UnfoldWarning, match="the detector lmmse could not be checked") as said:
            unfold.evaluate(*keys)
        assert len(said) == 1


def test_fixed_noise_follows_a_rewritten_file():
    source, energies = Files(path="h.npy", normalize="none", axes=("drop", "antenna", "user")), []
    for gain in (1, 10):
        write_channels(gain)
        energies.append(source.mean_energy())
    assert energies[1] == pytest.approx(100 * energies[0])


def test_folders_keep_their_names_and_a_label_is_never_taken_for_a_rival():
    labels = ["lr0.01", "lr0.03", "apsm_mine"]
    for label in labels:
        unfold.save(unfold.load("uma-16qam-fast"), f"{label}/schedule.json")
    keys = [*IID, *FEW[:2], f"schedule=[{','.join(labels)}]", "run_dir=a"]
    before = [row["detector"] for row in unfold.evaluate(*keys).rows]
    assert before[:3] == labels
    after = [row["detector"] for row in unfold.evaluate("resume=a", "detectors=[ep]").rows]
    assert after == [*before, "ep"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "lr"),
    [
        ([], 0.0025),
        (["training.backprop={lr:0.004}"], 0.004),
        (["training.backprop={steps:5}"], 0.0025),
        (["++training.backprop.lr=0.01"], 0.01),
        (["experiment=mine", "hydra.searchpath=[pkg://my_configs]"], 0.01),
    ],
)
def test_a_learning_rate_that_the_user_gave_is_not_made_gentler(keys, lr, tmp_path, monkeypatch):
    (tmp_path / "my_configs/experiment").mkdir(parents=True)
    (tmp_path / "my_configs/__init__.py").touch()
    text = "# @package _global_\ndefaults: [quick, _self_]\ntraining: {backprop: {lr: 0.01}}\n"
    (tmp_path / "my_configs/experiment/mine.yaml").write_text(text, "utf-8-sig")
    monkeypatch.syspath_prepend(tmp_path)
    assert planned("init=uma-16qam-mmnet", *keys).settings.training.backprop.lr == lr


def test_fine_tuning_keeps_a_users_config_name(tmp_path):
    text = (
        "defaults: [train, _self_]\nseed: 7\nmodulation: qpsk\ntraining: {backprop: {lr: 0.02}}\n"
    )
    (tmp_path / "mine.yaml").write_text(text)
    keys = [*SHORT, "init=soft", "training.backprop.steps=2", "run_dir=t"]
    run("train", f"--config-dir={tmp_path}", "--config-name=mine", *keys)
    config = read_config(tmp_path / "t")
    assert (config["seed"], config["modulation"], config["training"]["backprop"]["lr"]) == (
        7,
        "qpsk",
        0.02,
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_an_experiment_is_read_in_any_encoding_and_a_broken_one_is_named(encoding, tmp_path):
    (tmp_path / "experiment").mkdir()
    keys = [f"hydra.searchpath=[file://{tmp_path}]", "experiment=mine"]
    (tmp_path / "experiment/mine.yaml").write_text(
        "# @package _global_\r\nseed: 5 # é\r\n", encoding
    )
    with composed("train", keys) as config:
        assert config.seed == 5
    (tmp_path / "experiment/mine.yaml").write_text("seed: [5", encoding)
    with pytest.raises(unfold.UnfoldError, match=r"mine.yaml is no YAML.*line 1"):
        unfold.train(*keys)


def test_a_source_reaches_its_bases_methods_through_super():
    class Mine(Rayleigh):
        def name(self):
            return f"My {super().name()}"

        def title(self):
            return f"{super().title()}!"

        def caveats(self):
            return [*super().caveats(), "mind"]

    assert (title_of(Mine()), caveats_of(Mine())) == ("My iid Rayleigh, 64 × 16!", ["mind"])
