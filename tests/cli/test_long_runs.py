"""Signals, resuming, several processes and sweeps, with real processes."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import pytest
import torch
from commands import ROOT, TINY, line, read, run, start

from unfold.runs.folder import read_config

LONGER = [*TINY, "training.backprop.steps=150", "training.smoothed.steps=150"]


def steps_done(folder):
    path = folder / "last.ckpt"
    return (
        torch.load(path, weights_only=True)["unfold"]["progress"]["steps"] if path.exists() else 0
    )


def stop_after(steps, how, folder, *arguments):
    started = start("train", *arguments)
    seen, path = None, folder / "last.ckpt"
    while started.process.is_alive():
        changed = (
            path.exists() and path.stat().st_mtime_ns
        )  # loading it each time would take a core
        if changed != seen and steps_done(folder) >= steps:
            break
        seen = changed
        time.sleep(0.01)
    os.kill(started.process.pid, how)
    stderr = started.wait(60).stderr
    assert started.returncode != 0
    assert "Traceback" not in stderr
    assert how == signal.SIGKILL or f"resume={folder}" in stderr
    assert not (folder / "schedule.json").exists()


def test_a_run_stopped_by_each_signal_in_each_stage_ends_as_an_unbroken_one(tmp_path):
    run("train", *LONGER, f"run_dir={tmp_path / 'whole'}")
    folder = tmp_path / "broken"
    stop_after(10, signal.SIGINT, folder, *LONGER, f"run_dir={folder}")
    for steps, how in (
        (50, signal.SIGTERM),
        (100, signal.SIGKILL),
        (160, signal.SIGINT),
        (200, signal.SIGTERM),
        (240, signal.SIGKILL),
    ):
        stop_after(steps, how, folder, f"resume={folder}")
    changed = start("train", f"resume={folder}", "seed=1").wait()
    assert "seed=1 differs" in changed.stderr
    run("train", *LONGER, f"resume={folder}")
    assert (folder / "schedule.json").read_text() == (tmp_path / "whole/schedule.json").read_text()


@pytest.mark.slow
def test_a_sweep_under_ddp_has_one_folder_a_job_and_ranks_that_agree(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))
    spy = "model._target_=rank_spy.RankSpy"
    run("train", "--multirun", *TINY, "trainer=ddp", spy, "seed=0,1", "run_dir=sweep", cwd=tmp_path)
    assert sorted(path.name for path in (tmp_path / "sweep").iterdir()) == [
        "0",
        "1",
        "multirun.yaml",
    ]
    assert not (tmp_path / "outputs").exists()
    assert (
        read(tmp_path / "sweep/0/schedule.json")["mu"]
        != read(tmp_path / "sweep/1/schedule.json")["mu"]
    )
    first, second = (
        [text.split() for text in (tmp_path / f"rank{n}.log").read_text().splitlines()]
        for n in (0, 1)
    )
    assert len(first) == 2 * 40
    assert len({parameters for _, parameters in first}) > 70
    for (data, parameters), (other_data, other_parameters) in zip(first, second, strict=True):
        assert (data != other_data, parameters == other_parameters) == (True, True)


@pytest.mark.slow
def test_a_ddp_run_stops_on_sigterm_and_resumes_to_the_same_schedule(tmp_path):
    steps = ["training.backprop.steps=50", "training.smoothed.steps=50"]
    arguments, folder = [*TINY, *steps, "trainer=ddp"], tmp_path / "broken"
    run("train", *arguments, f"run_dir={tmp_path / 'whole'}")
    stop_after(20, signal.SIGTERM, folder, *arguments, f"run_dir={folder}")
    assert steps_done(folder) < 100
    run("train", f"resume={folder}")
    assert (folder / "schedule.json").read_text() == (tmp_path / "whole/schedule.json").read_text()


@pytest.mark.parametrize("launcher", ["torchrun", "srun"])
@pytest.mark.slow
def test_a_launcher_sets_the_number_of_processes(launcher, tmp_path, monkeypatch):
    """srun is only imitated, by its variables. Both stay on the loopback address."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))
    command = line("train", *TINY, "model._target_=rank_spy.RankSpy", "run_dir=run")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    if launcher == "torchrun":
        options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
        started = [([sys.executable, "-m", "torch.distributed.run", *options, *command[1:]], {})]
    else:
        job = {"NTASKS": "2", "STEP_NUM_TASKS": "2", "NNODES": "1", "NODEID": "0", "JOB_NAME": "j"}
        tasks = [job | {"PROCID": rank, "LOCALID": rank} for rank in "01"]
        address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
        started = [(command, address | {f"SLURM_{k}": v for k, v in x.items()}) for x in tasks]
    processes = [subprocess.Popen(x, cwd=tmp_path, env=os.environ | more) for x, more in started]
    try:
        assert not any(process.wait(200) for process in processes)
    finally:
        for process in processes:
            process.kill()
    first, second = ((tmp_path / f"rank{n}.log").read_text().split() for n in (0, 1))
    assert (first[::2] != second[::2], first[1::2] == second[1::2]) == (True, True)
    assert (tmp_path / "run/schedule.json").exists()
    assert read_config(tmp_path / "run")["trainer"]["devices"] == 2  # for a resume without it


@pytest.mark.slow
def test_a_sweep_runs_through_submitit(tmp_path):
    run(
        "train",
        "--multirun",
        *TINY,
        "hydra/launcher=submitit_local",
        "seed=3",
        "run_dir=sweep",
        cwd=tmp_path,
    )
    assert read(tmp_path / "sweep/0/schedule.json")["provenance"]["seed"] == 3
    slurm = run("train", "hydra/launcher=slurm", "--cfg=hydra", "--package=hydra.launcher").stdout
    assert "SlurmLauncher" in slurm
    assert "cpus_per_task: 8" in slurm


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_released_run_folder_resumes(version, tmp_path):
    for name in ("config.yaml", "best.ckpt", "last.ckpt"):
        shutil.copy(ROOT / "tests/fixtures" / version / name, tmp_path)
    assert steps_done(tmp_path) == 20
    run("train", f"resume={tmp_path}")
    assert steps_done(tmp_path) == 40
    assert read(tmp_path / "results.json")["rows"][0]["ser"] == pytest.approx(0.04, abs=0.04)
