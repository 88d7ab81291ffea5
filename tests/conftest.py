import gc
import os

import pytest
import torch
from commands import leave_out_plots

from unfold.native import library


@pytest.fixture(autouse=True, scope="session")
def _isolated(tmp_path_factory):
    os.environ["UNFOLD_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["OMP_NUM_THREADS"] = "1"  # for the commands; pytest runs one worker on each core
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if os.uname().sysname == "Darwin" else "lo"
    torch.set_num_threads(1)
    gc.freeze()  # or each full collection would walk through all that is imported and collected


@pytest.fixture(params=library.INSTRUCTION_SETS)
def _instruction_set(request, monkeypatch):
    assert library.instruction_sets(), library.MISSING
    # Where all sets were asked for, as in CI, only one that the processor lacks may be missing.
    everything = os.environ.get("UNFOLD_SETS") == "all"
    if request.param not in (library._runnable_sets if everything else library.instruction_sets)():
        pytest.skip(f"{request.param} is not built, or this processor lacks it")
    monkeypatch.setenv("UNFOLD_ISA", request.param)


@pytest.fixture
def _without_plots(request, monkeypatch):
    """Let runs and commands write no plots, unless the test is marked with `plots`."""
    if not request.node.get_closest_marker("plots"):
        monkeypatch.setenv("TEST_WITHOUT_PLOTS", "1")
        leave_out_plots(monkeypatch.setattr)


@pytest.fixture
def _training_only(monkeypatch, tmp_path):
    """Leave the rival's search, the curves and the plots out of the runs in this process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("unfold.evaluation.tuning.ROUNDS", 1)
    monkeypatch.setattr("unfold.runs.closing.measured_curve", lambda link, rows, span: rows)
    for name in ("save", "draw_summary"):
        monkeypatch.setattr(f"unfold.runs.closing.{name}", lambda *_: None)
    monkeypatch.setattr("unfold.training.board.Board._add_figures", lambda *_: None)
