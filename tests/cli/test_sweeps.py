"""A sweep is one piece of work: it fails in parts, resumes, and says which job won."""

import json
import shutil

import pytest
import torch
import yaml
from cluster import counts, srun
from commands import ROOT, TINY, read, run, start
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_experiment_plugin_data

import unfold
from unfold.runs.overrides import quote_paths
from unfold.runs.sweep import Sweep
from unfold.runs.sweep_table import sweep_table

TRAIN = [*TINY, "model._target_=interrupting.Interrupted", "training.soft.channels=0"]
SYSTEM = ["data=iid", "data.antennas=8", "data.users=4", "snr_db=8", "detectors=[lmmse]"]
SYSTEM += ["max_vectors=1000"]
RATES = "training.backprop.lr=0.001,0.003,-1,0.01,0.03,0.1"
pytestmark = pytest.mark.usefixtures("_without_plots")


@pytest.fixture(autouse=True)
def _path(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))


@pytest.mark.slow
def test_six_jobs_with_a_bad_value_and_a_kill_end_after_one_resume(tmp_path):
    (tmp_path / "0-SIGKILL@150").touch()  # in the fifth job
    assert start("train", "-m", *TRAIN, RATES, "run_dir=sweep", cwd=tmp_path).wait().returncode < 0
    folder = tmp_path / "sweep"
    assert len(read(folder / "sweep.json")["jobs"]) == 6
    written = (folder / "0/results.json").stat().st_mtime_ns

    done = start("train", f"resume={folder}").wait()  # from another working folder
    table = done.stdout.rpartition("by job")[2]
    assert done.returncode == 1
    assert "1 of 6 jobs gave no results" in done.stderr
    assert "lr=-1     failed: training.backprop.lr is -1" in table
    assert sorted(x.parent.name for x in folder.glob("*/results.json")) == [*"01345"]
    assert (folder / "0/results.json").stat().st_mtime_ns == written
    assert "4 holds this job" in done.stderr
    run("train", *TRAIN, "training.backprop.lr=0.03", "run_dir=whole", cwd=tmp_path)
    assert read(folder / "4/schedule.json") == read(tmp_path / "whole/schedule.json")

    # The table and TensorBoard name the same winner, by the score on validation drops.
    scores = {}
    for n, job in enumerate(Sweep.read(folder).jobs):
        if n != 2:
            events = EventAccumulator(str(folder / "tensorboard" / job.label)).Reload()
            scores[job.label] = events.Scalars("val/score")[-1].value
            progress = torch.load(folder / f"{n}/last.ckpt")["unfold"]["progress"]
            assert scores[job.label] == pytest.approx(progress["best_score"])
            experiment = events.PluginTagToContent("hparams")["_hparams_/experiment"]
            keys = [x.name for x in parse_experiment_plugin_data(experiment).hparam_infos]
            assert keys[0] == "training.backprop.lr"
    winner = table.partition("Choose by these:")[2].split()[0]
    assert scores[winner] == min(scores.values())

    keys = [*SYSTEM[-3:], "schedule=sweep", "data=trained", "imports=[interrupting]", "run_dir=e"]
    assert "Leaving out training.backprop.lr=-1" in run("evaluate", *keys, cwd=tmp_path).stderr


@pytest.mark.slow
def test_submitit_waits_for_the_others_when_a_job_is_killed_and_resumes_that_one(tmp_path):
    (tmp_path / "0-SIGKILL@25").touch()
    keys = ["-m", *TRAIN, "hydra/launcher=submitit_local", "seed=0,1", "run_dir=sweep"]
    first = start("train", *keys, cwd=tmp_path).wait()
    assert (first.returncode, first.stdout.count("failed: It was killed")) == (1, 1), first.stderr
    assert len(list(tmp_path.glob("sweep/*/results.json"))) == 1
    assert "Waiting for 1 jobs" in run("train", "resume=sweep", cwd=tmp_path).stdout
    assert len(list(tmp_path.glob("sweep/*/results.json"))) == 2
    slurm = run("train", "hydra/launcher=slurm", "--cfg=hydra", "--package=hydra.launcher").stdout
    assert "SlurmLauncher" in slurm
    assert "cpus_per_task: 8" in slurm


@pytest.mark.slow
def test_an_experiment_that_is_a_sweep_runs_through_submitit_without_the_flag(tmp_path):
    keys = ["experiment=published", "hydra/launcher=submitit_local", "published=gepnet"]
    keys += ["detectors=[lmmse]", "schedule=null", "min_vectors=0", "max_vectors=1000"]
    assert "by job" in run("evaluate", *keys, cwd=tmp_path).stdout


@pytest.mark.slow
def test_a_requeued_sweep_of_two_processes_passes_a_bad_job_and_finds_its_folder(tmp_path):
    for rank in "01":
        (tmp_path / f"{rank}-SIGUSR1@55").touch()
    keys = ["-m", *TRAIN, "training.backprop.lr=0.01,-1,0.03"]
    for restarts, status in ((0, 138), (1, 1)):
        ended = [x.wait() for x in srun(2, "train", *keys, cwd=tmp_path, RESTART_COUNT=restarts)]
        assert ended[0].returncode == status, ended[0].stderr
    (folder,) = tmp_path.glob("outputs/*/*")
    assert sorted(x.parent.name for x in folder.glob("*/results.json")) == ["0", "2"]
    assert "failed: training.backprop.lr is -1" in ended[0].stdout


@pytest.mark.slow
def test_an_optuna_search_gets_validation_scores_and_resumes_as_the_same_search(tmp_path):
    keys = ["-m", *TRAIN, "hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "run_dir=search"]
    keys += ["training.backprop.lr=tag(log,interval(0.001,0.1))", "training.smoothed.steps=0"]
    (tmp_path / "0-SIGTERM@35").touch()
    assert start("train", *keys, cwd=tmp_path).wait().returncode == 143
    run("train", "resume=search", cwd=tmp_path)
    about = [read(x)["provenance"] for x in tmp_path.glob("search/*/results.json")]
    scores = {x["config"]["training"]["backprop"]["lr"]: x["validation"]["score"] for x in about}
    found = yaml.safe_load((tmp_path / "search/optimization_results.yaml").read_text())
    assert len(scores) == 3
    assert found["best_value"] == min(scores.values())
    assert scores[found["best_params"]["training.backprop.lr"]] == found["best_value"]

    refused = start("evaluate", "-m", *SYSTEM, "hydra/sweeper=optuna", "seed=0,1", cwd=tmp_path)
    assert "add split=val" in refused.wait().stderr


@pytest.mark.slow
def test_sweeps_of_one_second_get_a_folder_each(tmp_path):
    (tmp_path / "conf/experiment").mkdir(parents=True)
    (tmp_path / "conf/experiment/one.yaml").write_text("# @package _global_\nrun_dir: noon\n")
    keys = ["-m", "--config-dir=conf", "experiment=one", *SYSTEM]
    for each in [start("evaluate", *keys, f"seed={x}", cwd=tmp_path) for x in ("0,1", "2,3")]:
        each.succeeded()
    assert len(list(tmp_path.glob("noon*/*/results.json"))) == 4


@pytest.mark.slow
def test_a_sweep_takes_any_folder_and_goes_on_only_as_the_same_sweep(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (file := tmp_path / "conf/experiment/one.yaml").parent.mkdir(parents=True)
    file.write_text("# @package _global_\nvectors: 2\nseed: ${hydra:job.num}\n")
    keys = ["-m", "--config-dir=conf", "experiment=one", *SYSTEM, "run_dir=~/a, b"]
    run("evaluate", *keys, "data.users=2,3,4", cwd=tmp_path)
    folder = tmp_path / "a, b"
    assert not (tmp_path / "~").exists()
    rows = [read(x)["rows"] for x in sorted(folder.glob("*/results.json"))]
    assert len(rows) == 3

    for job in "02":
        shutil.rmtree(folder / job)
    assert "holds this sweep" in run("evaluate", *keys, "data.users=2,3,4", cwd=tmp_path).stdout
    for job in "02":
        shutil.rmtree(folder / job)
    run("evaluate", f"resume={folder}")
    again = [read(x)["rows"] for x in sorted(folder.glob("*/results.json"))]
    assert list(map(counts, again)) == list(map(counts, rows))

    file.write_text(file.read_text().replace("vectors: 2", "vectors: 3"))
    for command, arguments, reason in (
        ("evaluate", [*keys, "data.users=2,3"], "it holds another sweep"),
        ("evaluate", [f"resume={folder}", "seed=5"], "seed=5 differs"),
        ("evaluate", [f"resume={folder}"], "began with vectors=2"),
        ("train", [f"resume={folder}"], "pass it to evaluate.py"),
    ):
        refused = start(command, *arguments, cwd=tmp_path).wait()
        assert (refused.returncode, reason in refused.stderr) == (1, True), refused.stderr


def test_in_a_sweep_a_comma_parts_paths_unless_it_is_in_the_name_of_one(tmp_path):
    (tmp_path / "a,b").touch()
    whole, two = (quote_paths(f"data.path={tmp_path}/a,{x}", sweep=True) for x in "bc")
    assert (whole.count("'"), two.count("'")) == (2, 4)


@pytest.mark.parametrize("version", ["v4", "v5"])
def test_a_stored_sweep_resumes(version, tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures" / version / "sweep", tmp_path / "sweep")
    kept = read(folder / "0/results.json")["rows"]
    table = run("evaluate", f"resume={folder}", cwd=tmp_path).stdout.rpartition("by job")[2]
    assert ("seed=0: lmmse" in table, "seed=1: lmmse" in table) == (True, True)
    assert read(folder / "0/results.json")["rows"] == kept


@pytest.mark.slow
def test_early_stopping_ends_each_stage_and_resumes_alike(tmp_path):
    keys = [*TRAIN, "training.patience=2", "training.validate_every=2", "training.backprop.lr=30"]
    whole = unfold.train(*keys, f"run_dir={tmp_path / 'whole'}")
    progress = torch.load(whole.folder / "last.ckpt")["unfold"]["progress"]
    stages = [row["stage"] for row in progress["history"]]
    assert (stages.count("backprop"), progress["stopped_at"]["backprop"]) == (2, 4)
    assert stages.count("smoothed") > 2
    assert whole.score == pytest.approx(progress["best_score"])
    (tmp_path / "0-SIGKILL@9").touch()
    assert start("train", *keys, "run_dir=broken", cwd=tmp_path).wait().returncode < 0
    run("train", *keys, "run_dir=broken", cwd=tmp_path)
    assert read(tmp_path / "broken/schedule.json") == read(whole.folder / "schedule.json")


def test_scores_are_ranked_only_on_the_same_validation_drops(tmp_path):
    for name, key in (("a", "seed=0"), ("b", "seed=1")):
        unfold.evaluate(*SYSTEM, "split=val", "detail_vectors=0", key, f"run_dir={tmp_path / name}")
    assert "Choose by these" in sweep_table(tmp_path)
    about = read(path := tmp_path / "b/results.json")
    about["provenance"]["identity"]["samples"]["data.seed"] = 1
    path.write_text(json.dumps(about))
    assert "none is the best" in sweep_table(tmp_path)


def test_a_sweep_that_cannot_start_says_why_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    (tmp_path / "outputs").symlink_to("nowhere")
    for key, reason in (("hydra/launcher=slurm", "no Slurm"), ("seed=0,1", "Cannot create")):
        refused = start("evaluate", "-m", *SYSTEM, key, cwd=tmp_path).wait(60)
        assert (refused.returncode, reason in refused.stderr) == (1, True), refused.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["outputs"]
