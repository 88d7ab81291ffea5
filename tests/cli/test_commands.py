"""The commands from the outside: a run, its folder, and what follows it."""

import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import torch
from commands import ROOT, TINY, Started, read, run
from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_experiment_plugin_data

import unfold
from unfold.cli import evaluate, train
from unfold.evaluation.monte_carlo import UncodedLink
from unfold.evaluation.report import Report
from unfold.evaluation.results import Results
from unfold.runs.config import channel_source, checked
from unfold.runs.contenders import labelled
from unfold.runs.overrides import quote_paths, resolved

TUNED = "apsm_l1_tuned@20"
pytestmark = pytest.mark.usefixtures("_without_plots")


def in_process(command, arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["unfold", *map(str, arguments)])
    {"train": train, "evaluate": evaluate}[command].main()


@pytest.mark.slow
@pytest.mark.plots
def test_a_quick_run_gains_and_leaves_all_that_it_promises(tmp_path):
    folder = tmp_path / "un été, [1]"
    done = run("train", "experiment=quick", f"run_dir={folder}")
    assert not re.search("warn|tip|gpu", done.stdout + done.stderr, re.IGNORECASE)
    ser = {row["detector"]: row["ser"] for row in read(folder / "results.json")["rows"]}
    assert list(ser) == ["learned", "apsm_l1@20", "apsm_l1", "lmmse", "ep", "kbest", TUNED]
    assert ser["learned"] < min(0.4 * ser["apsm_l1@20"], ser["lmmse"])
    assert ser[TUNED] <= 0.044

    tuned, paper, ahead = done.stdout.splitlines()[-3:]
    assert re.search(rf"tuned constants \({TUNED}\): -?[\d.]+ ± [\d.]+ dB", tuned)
    assert re.search(r"300 layers \(apsm_l1\): -?[\d.]+ ± [\d.]+ dB", paper)
    assert re.fullmatch("Still ahead: .*ep by .*; kbest by .*", ahead)
    rounds = (folder / "learning_curve.csv").read_text().splitlines()
    assert [line.split(",")[0] for line in rounds] == ["step", *map(str, range(0, 251, 50))]
    rates = Report(Results.read(folder / "results.json"), folder).figures()["summary"].axes[0]
    assert len(rates.get_lines()[0].get_xdata()) >= 5
    assert (folder / "summary.pdf").read_bytes().startswith(b"%PDF")
    rival = EventAccumulator(str(folder / "tensorboard/apsm_l1_tuned")).Reload()
    assert rival.Scalars("val_ser/9_dB")[-1].value == pytest.approx(ser[TUNED], rel=0.15)

    assert str(tmp_path) not in (folder / "schedule.json").read_text()
    assert "state_dict" in torch.load(folder / "last.ckpt", weights_only=True)
    assert unfold.load(folder / "best.ckpt").schedule() == unfold.load(folder).schedule()
    learned, untrained = (
        EventAccumulator(str(folder / "tensorboard" / n)).Reload() for n in ("learned", "untrained")
    )
    assert {"loss/backprop", "loss/smoothed", "weight_gradient_norm_backprop/mu"} <= set(
        learned.Tags()["scalars"]
    )
    assert learned.Scalars("val_ser/9_dB")[-1].value < untrained.Scalars("val_ser/9_dB")[-1].value
    assert set(learned.Tags()["images"]) == {
        "ser_by_layer",
        "schedules",
        *(f"schedules/{x}" for x in ("mu", "beta", "tau", "rho")),
    }
    experiment = learned.PluginTagToContent("hparams")["_hparams_/experiment"]
    keys = [info.name for info in parse_experiment_plugin_data(experiment).hparam_infos]
    assert keys[0] == "experiment"  # the overrides come first
    assert "model.layers" in keys
    assert len(keys) < 20
    assert learned.Scalars("val_ser/9_dB")[0].step == 0
    files = {"learning_curve.png", "schedules.png", "summary.png", "results.tex"}
    assert files <= {path.name for path in folder.iterdir()}

    suggested = shlex.split(
        next(line for line in done.stdout.splitlines() if "evaluate.py" in line)
    )
    run("evaluate", *suggested[2:], "max_vectors=1000", cwd=tmp_path)
    (results,) = tmp_path.glob("outputs/*/*/results.json")
    assert read(results)["rows"][0]["ser"] == pytest.approx(ser["learned"], rel=0.2)


@pytest.mark.plots
@pytest.mark.slow
def test_rivals_train_on_a_file_and_are_compared_resumed_and_redrawn(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    scipy.io.savemat(
        tmp_path / "mesuré.mat", {"H": 1e-9 * rng.normal(size=(200, 16, 8)).view(complex)}
    )
    data = ["data=file", f"data.path={tmp_path}/mesuré.mat", "data.antennas=16", "data.users=4"]
    models = ("oampnet", "mmnet_iid", "apsm_plus")
    for model in models:
        in_process(
            "train", [*TINY, *data, f"model={model}", f"run_dir={tmp_path / model}"], monkeypatch
        )
    schedules = f"schedule=[{','.join(str(tmp_path / model / 'best.ckpt') for model in models)}]"
    arguments = [*data, schedules, "detectors=[lmmse]", "snr_db=[8,12]", "max_vectors=2000"]

    send = UncodedLink.send

    def interrupted(link, units, snr_db, rng):
        if snr_db == 12:
            raise KeyboardInterrupt
        return send(link, units, snr_db, rng)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):  # noqa: PT012
        patch.setattr(UncodedLink, "send", interrupted)
        in_process("evaluate", [*arguments, f"run_dir={tmp_path / 'e'}"], monkeypatch)
    kept = read(tmp_path / "e/results.json")["rows"]
    assert [row["detector"] for row in kept] == [*models, "lmmse"]
    assert max(row["ser"] for row in kept) < 1.5 * kept[-1]["ser"]
    in_process("evaluate", [f"resume={tmp_path / 'e'}"], monkeypatch)
    rows = read(tmp_path / "e/results.json")["rows"]
    assert (rows[:4], len(rows)) == (kept, 8)

    in_process(
        "evaluate",
        [f"redraw={tmp_path / 'e/results.json'}", f"run_dir={tmp_path / 'r'}"],
        monkeypatch,
    )
    for name in ("ser_vs_snr", "ber_vs_snr", "ser_vs_layer", "ser_vs_time", "schedules"):
        assert (tmp_path / f"r/{name}.png").read_bytes() == (
            tmp_path / f"e/{name}.png"
        ).read_bytes()
        assert (tmp_path / f"r/{name}.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_the_guide_adds_a_detector_with_one_module_and_one_config_file(tmp_path, monkeypatch):
    guide = (ROOT / "docs/guides/extend.md").read_text()
    (tmp_path / "my_conf/model").mkdir(parents=True)
    (tmp_path / "projected_gradient.py").write_text(
        re.search(r"projected_gradient.py`:\s+```python\n(.*?)```", guide, re.DOTALL)[1]
    )
    (tmp_path / "my_conf/model/pg.yaml").write_text(
        re.search("```yaml\n(.*?)```", guide, re.DOTALL)[1]
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    done = run("train", "--config-dir=my_conf", *TINY, "model=pg", "run_dir=a", cwd=tmp_path)
    printed = [shlex.split(line) for line in done.stdout.splitlines() if "a/schedule.json" in line]
    small = ["max_vectors=1000", "detectors=[]", "run_dir=b"]
    Started(*printed[1][1:], *small, cwd=tmp_path).succeeded()
    subprocess.run(printed[2], cwd=tmp_path, check=True)
    assert "unfold_step" in (tmp_path / "a/schedule.h").read_text()
    assert read(tmp_path / "b/results.json")["rows"][0]["ser"] < 0.2


@pytest.mark.parametrize(
    ("command", "arguments", "message"),
    [
        ("train", "model.layer=3", "Did you mean model.layers"),
        ("train", "+model.layer=3", "Did you mean layers"),
        ("train", "+training.stepz=3", "Unknown key training.stepz"),
        ("train", "+sed=3", "Did you mean seed"),
        ("train", "data=umx", "uma"),
        ("train", "experiment=quick +nonsense.patience=3", "Unknown key nonsense"),
        ("evaluate", "experiment=compare +nonsense.patience=3", "Unknown key nonsense"),
        ("train", "lr=0.1", "Did you mean training.backprop.lr or training.smoothed.lr"),
        ("train", "training.lr=0.1", "Did you mean training.backprop.lr"),
        ("train", "layers=3", "Did you mean model.layers"),
        ("train", "seed=-1", "(?<!test.)seed is -1"),
        ("train", "modulation=16", "Unknown modulation '16'.* 16qam"),
        ("evaluate", "modulation=16", "Unknown modulation '16'.* 16qam"),
        ("evaluate", "detectors=[soft_fast]", "Did you mean soft-fast"),
        ("evaluate", "schedule=soft_fast", "Did you mean soft-fast"),
        ("evaluate", "-m --config-dir=nowhere", "correct --config-dir"),
        ("train", "model.layers=0", "layers is 0"),
        ("train", "model.layers=1000000000", "100,000"),
        ("train", "model.mu.init=2.5", r"mu.init is 2.5.*\(0, 2\)"),
        ("train", "model.tau.init=0", "tau cannot be learned"),
        ("train", "model.tau.learn=yes", "frozen, layer, knots"),
        ("train", "data.users=-1", "data.users is -1"),
        ("train", "data.rows=100000", "antennas"),
        ("train", "data.train_drops=9000000", "past the limit"),
        ("train", "training.vectors=1000000", "past the limit"),
        ("train", "training.snr_db=[20,12]", "lower end first"),
        ("train", "training.backprop.lr=nan", "finite"),
        ("train", "training=smoothed training.smoothed.steps=0", "both stages"),
        ("train", "modulation=8psk", "Unknown modulation"),
        ("train", "data=file", "data.path"),
        ("train", "data=file data.path=none.mat", "No file matches"),
        ("train", "resume=nowhere", "no config.yaml"),
        ("train", "experiment=paper_fig1", "evaluate"),
        ("train", "run_dir=.", "exists and is not empty"),
        ("train", "trainer.num_nodes=2", "Slurm or torchrun"),
        ("train", "data.antennas=32", "data.rows × data.columns"),
        ("train", "mix=wide", "learns one modulation"),
        ("train", "modulation=32qam", "square QAM"),
        ("evaluate", "data=trained", "needs a schedule"),
        ("evaluate", "snr_db=0:20:2", "start:step:stop"),
        ("evaluate", "detectors=[nowhere.f]", "Cannot import nowhere"),
        ("train", "seed=[1", "Cannot parse"),
        ("evaluate", "experiment=quick", "train"),
        ("evaluate", "detectors=[lmse]", "Did you mean lmmse"),
        ("evaluate", "detectors=[ml] backend=torch", r"2\^64"),
        ("evaluate", "detectors=[]", "nothing to evaluate"),
        ("evaluate", "schedule=uma-16", "Did you mean uma-16qam"),
        ("evaluate", "schedule=uma-qpsk modulation=16qam", "is for qpsk"),
        ("evaluate", "snr_db=[x]", "snr_db"),
        ("evaluate", "device=nothing", "device=cpu"),
        ("evaluate", "redraw=precious", "Invalid JSON"),
    ],
)
def test_bad_input_is_refused_in_one_line_before_any_work(
    command, arguments, message, tmp_path, monkeypatch, capsys
):
    (tmp_path / "precious").write_text("keep")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("UNFOLD_CACHE", str(tmp_path / "cache"))
    with pytest.raises(SystemExit, match="1"):
        in_process(command, arguments.split(), monkeypatch)
    assert re.fullmatch(f"Error: .*{message}.*\n", capsys.readouterr().err)
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["precious"]


@pytest.mark.parametrize(
    "path", ["a b", "é=1", "it's", "a\\", "a\\'b", "h[0-9].mat", "x,y", "2024", "(a)"]
)
def test_any_path_passes_hydras_grammar(path):
    assert (
        OverridesParser.create().parse_override(quote_paths(f"run_dir={path}", sweep=False)).value()
        == path
    )


@pytest.mark.parametrize(
    "path", sorted((ROOT / "conf/experiment").glob("*.yaml")), ids=lambda path: path.stem
)
def test_every_experiment_is_valid(path):
    command = re.search(r"# (train|evaluate)\.py:", path.read_text())[1]
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        config = resolved(compose(command, [f"experiment={path.stem}"]))
    if command == "evaluate":
        config["schedule"] = labelled(config["schedule"])
    settings = checked({"train": train.Train, "evaluate": evaluate.Evaluate}[command], config)
    assert channel_source(settings.data).size() == (
        (8, 8) if "gepnet" in path.read_text() else (64, 16)
    )


@pytest.mark.parametrize("command", ["train", "evaluate"])
def test_help_has_examples_and_keys(command):
    text = run(command, "--help").stdout
    assert "data=file data.path" in text
    assert "carrier_hz" in text


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (OSError(28, "No space left on device"), "Cannot write in .*full: No space left"),
        (RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried"), "training.vectors"),
        (MemoryError(), "ran out of memory"),
    ],
)
def test_a_machine_that_runs_out_gets_one_line(error, message, tmp_path, monkeypatch, capsys):
    def failing(*_):
        raise error

    monkeypatch.setattr("unfold.training.fit.run_stages", failing)
    with pytest.raises(SystemExit, match="1"):
        in_process("train", [*TINY, f"run_dir={tmp_path / 'full'}"], monkeypatch)
    assert re.search(f"Error: .*{message}", capsys.readouterr().err.splitlines()[-1])


@pytest.fixture
def experiment(tmp_path, monkeypatch):
    """Give a function that writes a user's experiment, and returns the overrides that choose it."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "experiment").mkdir()

    def written(text):
        (tmp_path / "experiment/own.yaml").write_text(text)
        return [f"hydra.searchpath=[file://{tmp_path}]", "experiment=own"]

    return written


SMALL = ["data=iid", "data.antennas=4", "data.users=2", "max_vectors=100", "detail_vectors=0"]


@pytest.mark.parametrize(
    ("text", "points"),
    [
        ("2:5", [2, 3, 4, 5]),
        ("10:5:20 # dB", [10, 15, 20]),
        ("[-2:0, 7]", [-2, -1, 0, 7]),
        ("\n  - 1:2.5\n  - '4:5'", [1, 2, 4, 5]),
    ],
)
def test_a_range_in_a_file_is_not_read_in_base_60(text, points, experiment, monkeypatch):
    monkeypatch.setattr("unfold.runs.evaluation.draw", lambda *_: None)
    keys = experiment(f"# @package _global_\nsnr_db: {text}\n")
    rows = unfold.evaluate(*keys, *SMALL, "detectors=[lmmse]").rows
    assert [row["snr_db"] for row in rows] == points


@pytest.mark.parametrize(
    "text",
    [
        "seed: 1",
        "# Mine.\n# @package _global_\nseed: 1",
        "defaults:\n  - override /data: iid\nseed: 1",
    ],
)
@pytest.mark.parametrize("command", [unfold.train, unfold.evaluate])
def test_an_experiment_without_its_header_is_told_so(command, text, experiment):
    with pytest.raises(unfold.UnfoldError, match="`# @package _global_` as its very first line"):
        command(*experiment(text))


def test_a_typing_error_in_an_experiment_is_not_blamed_on_the_command(experiment):
    with pytest.raises(unfold.UnfoldError, match=r"Unknown key sead\. Did you mean seed"):
        unfold.train(*experiment("# @package _global_\nsead: 1"))


@pytest.mark.parametrize(
    "given", [["schedule=[iid-16qam,uma-16qam]"], ["schedule=uma-16qam", "detectors=[iid-16qam]"]]
)
def test_data_trained_is_advised_only_where_it_gives_those_channels(given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("unfold.runs.evaluation.draw", lambda *_: None)
    notes = unfold.evaluate(*given, *SMALL, "snr_db=9").results.provenance["notes"]
    note = next(x for x in notes if x.startswith("iid-16qam"))
    advice = shlex.split(note.rpartition("; ")[2].removesuffix(" uses the former."))
    again = unfold.evaluate(*given, *advice, *SMALL[3:], "snr_db=9").results.provenance["notes"]
    assert not any(x.startswith("iid-16qam") for x in again)
