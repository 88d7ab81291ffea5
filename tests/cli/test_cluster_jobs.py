"""A job that Slurm, torchrun or submitit interrupts ends as an unbroken one."""

import errno
import os
import pty
import shutil
import signal
import subprocess
import sys

import pytest
from cluster import counts, free_port, logged, srun, steps_done, until
from commands import ROOT, TINY, line, read, run, start

import unfold
from unfold.errors import UnfoldError
from unfold.processes import launch
from unfold.runs import claim
from unfold.runs.folder import read_config

TRAIN = [*TINY, "model._target_=interrupting.Interrupted"]
SYSTEM = ["data=iid", "data.antennas=8", "data.users=4", "snr_db=[8,10]", "target_errors=999999"]
EVALUATE = [*SYSTEM, "detectors=[interrupting.matched_filter,lmmse]", "max_vectors=30000"]
pytestmark = pytest.mark.usefixtures("_without_plots")


@pytest.fixture(autouse=True)
def _path(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))


def order(folder, name, call, ranks=(0,)):
    for rank in ranks:
        (folder / f"{rank}-{name}@{call}").touch()


def interrupted_thrice(tasks, command, folder, after=lambda _: None):
    """Return the one folder of a job without a run_dir, after its fourth start."""
    for restarts, name in enumerate(["SIGUSR1", "SIGTERM", "SIGKILL"]):
        order(folder, name, 14, [tasks - 1] if name == "SIGKILL" else range(tasks))
        ended = [x.wait(100) for x in srun(tasks, *command, cwd=folder, RESTART_COUNT=restarts)]
        assert all(x.returncode and "Traceback" not in x.stderr for x in ended), ended[0].stderr
        assert (folder / "scontrol.log").read_text() == "requeue 77\n"
        (own,) = folder.glob("outputs/*/*")
        after(own)
    for task in srun(tasks, *command, cwd=folder, RESTART_COUNT=3):
        task.succeeded()
    assert list(folder.glob("outputs/*/*")) == [own]
    return own


@pytest.mark.slow
@pytest.mark.parametrize("tasks", [1, 2])
def test_a_requeued_training_loses_at_most_a_round_to_each_signal(tasks, tmp_path):
    steps = []

    def after(folder):
        steps.append(steps_done(folder))
        shutil.copy(folder / "best.ckpt", folder / "hpc_ckpt_1.ckpt")  # as Lightning used to leave

    folder = interrupted_thrice(tasks, ["train", *TRAIN], tmp_path, after)
    assert steps == [10, 20, 30]
    for task in srun(tasks, "train", *TRAIN, "run_dir=whole", cwd=tmp_path):
        task.succeeded()
    assert read(folder / "schedule.json") == read(tmp_path / "whole/schedule.json")
    for name in ("learned", "untrained"):
        assert logged(folder / "tensorboard" / name) == logged(
            tmp_path / "whole/tensorboard" / name
        )


@pytest.mark.slow
@pytest.mark.parametrize("tasks", [1, 2])
def test_a_requeued_evaluation_ends_with_the_counts_of_an_unbroken_one(tasks, tmp_path):
    keys = [*EVALUATE, f"max_vectors={30000 * tasks}", "detail_vectors=0"]
    folder = interrupted_thrice(tasks, ["evaluate", *keys], tmp_path)
    run("evaluate", *keys, "run_dir=whole", cwd=tmp_path)
    rows = (read(x / "results.json")["rows"] for x in (folder, tmp_path / "whole"))
    assert counts(next(rows)) == counts(next(rows))


@pytest.mark.slow
def test_torchrun_restarts_a_job_in_its_own_folder(tmp_path):
    order(tmp_path, "SIGKILL", 25, [1])
    options = ["--nproc-per-node=2", "--max-restarts=1", "--master-addr=127.0.0.1"]
    torchrun = [sys.executable, "-m", "torch.distributed.run", *options]
    command = [*torchrun, f"--master-port={free_port()}", *line("train", *TRAIN)[1:]]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=250)
    assert (done.returncode, "holds this job" in done.stderr) == (0, True), done.stderr
    (folder,) = tmp_path.glob("outputs/*/*")
    assert read_config(folder)["trainer"]["devices"] == 2  # for a resume without it
    for task in srun(2, "train", *TRAIN, "run_dir=whole", cwd=tmp_path):
        task.succeeded()
    assert read(folder / "schedule.json") == read(tmp_path / "whole/schedule.json")


@pytest.mark.slow
@pytest.mark.parametrize("tasks", [1, 2])
def test_a_job_of_submitit_survives_sigterm_and_goes_on_when_requeued(tasks, tmp_path):
    order(tmp_path, "SIGTERM", 5, range(tasks))
    order(tmp_path, "SIGUSR2", 25, range(tasks))
    launcher = ["hydra/launcher=submitit_local", f"hydra.launcher.tasks_per_node={tasks}"]
    run("train", "-m", *TRAIN, *launcher, "run_dir=sweep", cwd=tmp_path)
    log = "".join(x.read_text() for x in tmp_path.glob("sweep/.submitit/*/*_0_log.*"))
    assert log.count("holds this job") == 1
    assert not list(tmp_path.glob("*SIG*"))
    for task in srun(tasks, "train", *TRAIN, "run_dir=whole", cwd=tmp_path):
        task.succeeded()
    assert read(tmp_path / "sweep/0/schedule.json") == read(tmp_path / "whole/schedule.json")


@pytest.mark.slow
@pytest.mark.parametrize(
    "variables", [{"JOB_NAME": "interactive", "PTY_PORT": 1}, {"NTASKS_PER_NODE": 4, "NTASKS": 4}]
)
def test_the_tasks_of_a_step_are_one_group_whatever_the_job_says(variables, tmp_path):
    if "PTY_PORT" in variables and os.isatty(0):
        variables = {"JOB_NAME": "interactive"}  # here the tasks would share the test's terminal
    keys = [*TINY, "model._target_=rank_spy.RankSpy", "run_dir=run"]
    for task in srun(2, "train", *keys, cwd=tmp_path, **variables):
        task.succeeded()
    first, second = ((tmp_path / f"rank{n}.log").read_text().split() for n in (0, 1))
    assert len(first) == 2 * 40
    assert (first[::2] != second[::2], first[1::2] == second[1::2]) == (True, True)


def test_a_command_typed_in_the_shell_of_srun_works_alone(monkeypatch):
    for name, value in {"STEP_NUM_TASKS": "2", "PROCID": "0", "PTY_PORT": "1"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    ends, stdin = pty.openpty(), os.dup(0)
    try:
        os.dup2(ends[1], 0)
        assert launch() is None
        monkeypatch.setenv("SLURM_TASK_PID", str(os.getpid()))  # srun --pty python train.py
        assert launch().size == 2
    finally:
        os.dup2(stdin, 0)
        for each in (*ends, stdin):
            os.close(each)


@pytest.mark.slow
def test_a_process_says_what_it_is_waiting_for_and_can_be_stopped(tmp_path):
    (task,) = srun(2, "evaluate", *SYSTEM, cwd=tmp_path, ranks=[0])
    stderr = tmp_path / task.folder.name / "2"
    until(lambda: stderr.exists() and "unset SLURM_STEP_NUM_TASKS" in stderr.read_text(), task)
    os.kill(task.process.pid, signal.SIGTERM)
    assert task.wait(20).returncode == 143


@pytest.mark.slow
def test_the_same_command_goes_on_and_any_other_is_refused(tmp_path):
    module = tmp_path / "mine.py"
    module.write_text("def f(y, h, noise_var): return y @ h.conj()\n")
    keys = [*SYSTEM, "detectors=[mine.f]", "max_vectors=1000", "run_dir=run"]
    run("evaluate", *keys, cwd=tmp_path)
    before = read(tmp_path / "run/results.json")
    assert "holds this job" in run("evaluate", *keys, cwd=tmp_path).stderr
    module.write_text("def f(y, h, noise_var): return 2 * y @ h.conj()\n")
    for command, more, reason in (
        ("evaluate", [*keys, "seed=1"], "its run has seed=0"),
        ("evaluate", [*keys, "data.users=3"], "its run has data.users=4"),
        ("evaluate", [*keys, "max_vectors=2000"], "its run has max_vectors=1000"),
        ("evaluate", keys, "the code of mine may have changed"),
        ("train", [*TINY, "run_dir=run"], "exists and is not empty"),
    ):
        refused = start(command, *more, cwd=tmp_path).wait()
        assert (refused.returncode, reason in refused.stderr) == (1, True), refused.stderr
    assert read(tmp_path / "run/results.json") == before

    # A sweep needs only the folders of its jobs, and leaves the run's files alone.
    files = {x: x.read_bytes() for x in (tmp_path / "run").iterdir() if x.is_file()}
    run("evaluate", "-m", *keys, "seed=0,1", cwd=tmp_path)
    assert (tmp_path / "run/1/results.json").exists()
    assert {x: x.read_bytes() for x in files} == files


def test_runs_of_one_second_get_a_folder_each_where_there_are_no_locks(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(claim.fcntl, "flock", unsupported)
    claiming = [claim.claimed(tmp_path / "noon", new=True, renumber=True) for _ in "12"]
    with claiming[0] as first, claiming[1] as second:
        assert (first.name, second.name) == ("noon", "noon+2")


def test_a_folder_in_which_another_process_runs_is_refused(tmp_path):
    keys = [*SYSTEM, "max_vectors=1000", "detectors=[lmmse]", f"run_dir={tmp_path}"]
    unfold.evaluate(*keys)
    with claim.claimed(tmp_path, new=False), pytest.raises(UnfoldError, match="Another process"):
        unfold.evaluate(*keys)
