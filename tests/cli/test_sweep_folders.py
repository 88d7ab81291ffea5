"""A sweep's jobs go where Hydra's config puts them, also when it is restarted or extended."""

import shutil
import sqlite3
from contextlib import closing

import pytest
import yaml
from cluster import srun
from commands import ROOT, TINY, read, run, start
from hydra import compose, initialize_config_dir

from unfold.runs.origin import template_of
from unfold.runs.overrides import composed
from unfold.runs.sweep_table import sweep_table
from unfold.runs.training import resolve

SYSTEM = ["data=iid", "data.antennas=8", "data.users=2", "snr_db=8", "detectors=[lmmse]"]
SYSTEM += ["max_vectors=100", "detail_vectors=0"]
SEARCH = ["-m", *SYSTEM, "split=val", "hydra/sweeper=optuna", "run_dir=search"]
pytestmark = pytest.mark.usefixtures("_without_plots")


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def jobs(folder):
    return sorted(str(x.parent.relative_to(folder)) for x in folder.rglob("results.json"))


@pytest.mark.slow
def test_a_folder_may_depend_on_a_swept_key(tmp_path):
    keys = ["-m", *SYSTEM, "modulation=qpsk,64qam", "run_dir=by/${modulation}"]
    assert "modulation=64qam: lmmse" in run("evaluate", *keys).stdout
    assert jobs(tmp_path) == ["by/64qam/1", "by/qpsk/0"]
    assert not (tmp_path / "by/None").exists()
    shutil.rmtree(tmp_path / "by/qpsk")
    run("evaluate", "resume=by")
    assert jobs(tmp_path) == ["by/64qam/1", "by/qpsk/0"]
    assert "qpsk" in read(tmp_path / "by/qpsk/0/results.json")["provenance"]["title"]


@pytest.mark.slow
def test_a_swept_name_in_the_working_folder_leaves_the_sweeps_files_in_one_place(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    run("evaluate", "-m", *SYSTEM, "seed=3,4", "run_dir=seed${seed}")
    assert {x.name for x in tmp_path.iterdir()} == {"summary.csv", "seed3", "seed4", "batch"}
    assert (tmp_path / "summary.csv").read_text() == "mine"


@pytest.mark.slow
def test_only_a_jobs_own_folder_must_be_free(tmp_path):
    (tmp_path / "all").mkdir()
    (tmp_path / "all/slurm.log").write_text("keep")
    keys = ["-m", *SYSTEM, "run_dir=all", "hydra.sweep.subdir=seed${seed}"]
    run("evaluate", *keys, "seed=0,1")
    table = run("evaluate", *keys, "seed=2").stdout.rpartition("by job")[2]
    assert all(f"seed={n}: lmmse" in table for n in range(3))
    assert len((tmp_path / "all/summary.csv").read_text().splitlines()) == 4
    before = sorted(tmp_path.rglob("*"))
    assert "it holds another sweep" in start("evaluate", *keys, "seed=5,1").wait().stderr
    assert sorted(tmp_path.rglob("*")) == before
    shutil.rmtree(tmp_path / "all/seed2")
    assert "all/batch holds this sweep" in run("evaluate", *keys, "seed=2").stdout
    assert jobs(tmp_path) == ["all/seed0", "all/seed1", "all/seed2"]
    assert (tmp_path / "all/slurm.log").read_text() == "keep"


def test_a_key_may_belong_only_to_the_swept_options_and_the_table_can_be_left_out(tmp_path):
    keys = ["data=iid,kronecker", *SYSTEM[1:], "~hydra.callbacks.table", "run_dir=s"]
    assert "by job" not in run("evaluate", "-m", *keys).stdout
    titles = [read(tmp_path / f"s/{n}/results.json")["provenance"]["title"] for n in "01"]
    assert titles[0] != titles[1]
    assert all("8 × 2" in title for title in titles)
    run("evaluate", *SYSTEM, "~hydra.callbacks.table", "--cfg=job")


@pytest.mark.slow
@pytest.mark.parametrize("flag", [["--config-dir=mine"], ["-cd", "mine"]])
def test_a_sweep_that_ends_in_a_flag_resumes_with_a_new_setting(flag, tmp_path):
    (tmp_path / "mine/experiment").mkdir(parents=True)
    (tmp_path / "mine/experiment/own.yaml").write_text("# @package _global_\nvectors: 2\n")
    run("evaluate", "-m", *SYSTEM, "experiment=own", "seed=0,1", "run_dir=s", *flag)
    shutil.rmtree(tmp_path / "s/1")
    run("evaluate", "resume=s", "hydra.job.name=again")
    assert yaml.safe_load((tmp_path / "s/1/config.yaml").read_text())["vectors"] == 2


@pytest.mark.slow
def test_a_search_passes_a_failed_trial_and_can_keep_its_study_in_a_file(tmp_path):
    keys = ["vectors=choice(1,-1)", "hydra.sweeper.n_trials=6", "hydra.sweeper.n_jobs=1"]
    keys += ["hydra.sweeper.storage=sqlite:///s.db", "hydra.sweeper.sampler.seed=0"]
    done = start("evaluate", *SEARCH, *keys).wait()
    assert "Traceback" not in done.stderr
    tried = [job["swept"]["vectors"] for job in read(tmp_path / "search/sweep.json")["jobs"]]
    assert (len(tried), "-1" in tried[:-1]) == (6, True)
    assert f"{tried.count('-1')} of 6 jobs gave no results" in done.stderr
    found = yaml.safe_load((tmp_path / "search/optimization_results.yaml").read_text())
    assert found["best_params"]["vectors"] > 0
    with closing(sqlite3.connect(tmp_path / "s.db")) as study:
        assert study.execute("select count(*) from trials").fetchone() == (6,)


@pytest.mark.slow
def test_a_search_with_no_good_trial_names_no_best_one(tmp_path):
    done = start("evaluate", *SEARCH, "vectors=choice(-1,-2)", "hydra.sweeper.n_trials=2").wait()
    assert "2 of 2 jobs gave no results" in done.stderr
    assert not (tmp_path / "search/optimization_results.yaml").exists()


def test_a_template_has_all_filled_in_but_the_time(monkeypatch):
    monkeypatch.setenv("SCRATCH", "/a/b")
    with composed(
        "evaluate", ["+base=${oc.env:SCRATCH}/${now:%Y}", "run_dir=${base}/${seed}-${now:%H}"]
    ) as config:
        assert template_of(config) == "/a/b/${now}/0-${now}"
        assert "$" not in config.run_dir


@pytest.mark.slow
@pytest.mark.parametrize("sweep", [[], ["-m", "seed=0,1"]])
@pytest.mark.parametrize("typed", [True, False])
def test_a_requeued_job_finds_a_folder_that_has_the_time_in_its_name(
    sweep, typed, tmp_path, monkeypatch
):
    monkeypatch.setenv("SCRATCH", str(tmp_path / "a/b"))
    folder = "${oc.env:SCRATCH}/${now:%H-%M-%S-%f}"
    (tmp_path / "mine/experiment").mkdir(parents=True)
    (tmp_path / "mine/experiment/own.yaml").write_text(f"# @package _global_\nrun_dir: {folder}\n")
    keys = [f"run_dir={folder}"] if typed else ["experiment=own"]
    for restarts in (0, 1):
        command = ["evaluate", "--config-dir=mine", *sweep, *SYSTEM, *keys]
        srun(1, *command, cwd=tmp_path, RESTART_COUNT=restarts)[0].succeeded()
    (only,) = (tmp_path / "a/b").iterdir()
    assert jobs(only) == (["0", "1"] if sweep else ["."])


@pytest.mark.slow
@pytest.mark.parametrize("places", [(0, 1, 2, 0), (0, 1, 0)])
def test_tasks_may_be_spread_unevenly_over_the_nodes(places, tmp_path):
    keys = [*TINY, "training.backprop.steps=4", "training.smoothed.steps=0", "run_dir=run"]
    for task in srun(len(places), "train", *keys, cwd=tmp_path, places=places, NNODES=2):
        task.succeeded()
    trainer = yaml.safe_load((tmp_path / "run/config.yaml").read_text())["trainer"]
    assert trainer["devices"] * trainer["num_nodes"] == len(places)


def test_a_sweep_of_release_4_ranks_its_old_jobs_with_the_new(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/v4/training_sweep", tmp_path / "sweep")
    kept = (folder / "0/results.json").read_bytes()
    ranking = run("train", "resume=sweep").stdout.rpartition("Choose by these:\n")[2].splitlines()
    assert (folder / "0/results.json").read_bytes() == kept
    scores = {label: float(score) for label, score in map(str.split, ranking[:2])}
    assert scores.keys() == {"training.backprop.lr=0.1", "training.backprop.lr=0.001"}
    (folder / "0/last.ckpt").unlink()
    assert "lr=0.1 has none, so none is the best" in sweep_table(folder)


def test_a_plan_does_not_depend_on_the_hydra_job_around_it(tmp_path):
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        config = compose("train", [*TINY, "run_dir=mine"])
    with composed("evaluate", ["run_dir=theirs", "seed=5"]):
        plan = resolve(config)
    assert (plan.place.folder.name, plan.place.origin.overrides) == ("mine", [])
