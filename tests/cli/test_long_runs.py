"""Signals, resuming and DDP, with real processes."""

import os
import shutil
import signal
import subprocess
import sys
import time

import pytest
import torch
from cluster import steps_done
from commands import ROOT, TINY, read, run, start
from problems import problem, ser

import unfold

LONGER = [*TINY, "training.backprop.steps=150", "training.smoothed.steps=150"]
pytestmark = pytest.mark.usefixtures("_without_plots")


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


@pytest.mark.slow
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
    assert sorted(x.parent.name for x in tmp_path.glob("sweep/*/config.yaml")) == ["0", "1"]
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
    stop_after(60, signal.SIGKILL, folder, *arguments, f"run_dir={folder}")
    run("train", f"resume={folder}")
    assert (folder / "schedule.json").read_text() == (tmp_path / "whole/schedule.json").read_text()


@pytest.mark.slow
def test_the_processes_of_ddp_find_a_module_in_the_working_folder(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from unfold.channels.rayleigh import Rayleigh\nclass Channels(Rayleigh): pass\n"
    )
    own = ["imports=[mine]", "data._target_=mine.Channels"]
    run("train", *TINY, *own, "trainer=ddp", "run_dir=run", cwd=tmp_path)
    assert steps_done(tmp_path / "run") == 40


@pytest.mark.slow
def test_a_script_without_a_main_guard_is_told_so(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(f"import unfold\nunfold.train(*{TINY}, 'trainer=ddp', 'run_dir=run')\n")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert 'if __name__ == "__main__"' in done.stderr.splitlines()[-1]
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_released_run_folder_resumes(version, tmp_path):
    fixture = ROOT / "tests/fixtures" / version
    for name in ("config.yaml", "best.ckpt", "last.ckpt"):
        shutil.copy(fixture / name, tmp_path)
    assert steps_done(tmp_path) == 20
    run("train", f"resume={tmp_path}")
    assert steps_done(tmp_path) == 40
    results, stored = read(tmp_path / "results.json"), unfold.load(fixture / "best.ckpt")
    best = torch.load(fixture / "last.ckpt")["unfold"]["progress"]["best_score"]
    assert 0.7 * best < results["provenance"]["validation"]["score"] < 1.02 * best

    # On other samples, the stored detector has the error rate that the closing table gives.
    y, h, _, s = problem(b=2000, v=4, n=16, k=4, double=False)
    h, noise_var = h / h.norm(dim=1, keepdim=True), 4 / 16 / 10**0.9
    noise = torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator()) * noise_var**0.5
    expected = ser(stored, s @ h.mT + noise, h, noise_var, s)
    assert results["rows"][0]["ser"] == pytest.approx(expected, rel=0.25)
