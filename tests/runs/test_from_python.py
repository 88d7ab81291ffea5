"""unfold.train and unfold.evaluate, the SNRs that they find, and the tutorial."""

import logging
import os
import random
import re
import signal
import warnings

import nbformat
import numpy as np
import pytest
import torch
from commands import ROOT, TINY, read
from hydra import initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from nbclient import NotebookClient
from sionna.phy import config as sionna
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfold
from unfold.channels.tr38901 import Tr38901
from unfold.evaluation.report import Report
from unfold.evaluation.results import Results
from unfold.settings import snr_points

SMALL = ["data=iid", "data.antennas=8", "data.users=4", "max_vectors=2000", "detail_vectors=1000"]
CHANNELS = np.random.default_rng(0).normal(size=(40, 2, 16, 8)).view(complex)
pytestmark = pytest.mark.usefixtures("_in_a_new_folder", "_without_plots")


@pytest.fixture
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "unfold.runs.evaluation.draw", lambda *_: None
    )  # slow, and tested elsewhere


def numpy_zf(y, h, noise_var):
    return y @ np.linalg.pinv(h).transpose(0, 2, 1)


class TorchZf:
    def __call__(self, y, h, noise_var):
        y *= 1  # its own copy
        return y @ torch.linalg.pinv(h.mul_(2)).mT * 2


def global_state():
    generators = torch.get_rng_state(), sionna.torch_rng("cpu").get_state()
    return [
        *(state.tolist() for state in generators),
        *(sionna.seed, random.getstate(), np.random.get_state()[1].tolist()),  # noqa: NPY002
        *(dict(os.environ), signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)),
        *(list(warnings.filters), logging.getLogger("lightning.pytorch").level),
        *(torch.get_num_threads(), torch.is_grad_enabled(), GlobalHydra.instance().hydra),
    ]


@pytest.mark.slow
def test_they_repeat_themselves_and_leave_the_program_around_them_alone():
    arguments = [text for text in TINY if not text.startswith("data.")]
    first = unfold.train(*arguments, channels=CHANNELS)
    sionna.seed = 7
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"), torch.no_grad():
        before = global_state()
        second = unfold.train(*arguments, channels=torch.tensor(CHANNELS))
        Tr38901(rows=1, columns=1, users=1, test_drops=1, seed=5).open("test")
        results = unfold.evaluate(
            "snr_db=9", "max_vectors=500", channels=CHANNELS, detectors={"ours": first.detector}
        )
        assert global_state() == before
    assert first.folder != second.folder
    assert (
        first.detector.schedule()
        == second.detector.schedule()
        == unfold.load(first.folder).schedule()
    )
    assert first.results.rows == read(first.folder / "results.json")["rows"]
    assert "16 × 4" in first.detector.provenance["channels"]
    assert not results.results.provenance["notes"]
    again = unfold.evaluate(
        f"schedule={first.folder}", "data=trained", "snr_db=9", "max_vectors=500"
    )
    assert again.rows[0]["errors"] == results.rows[0]["errors"] > 0


@pytest.mark.slow
def test_functions_and_classes_meet_the_same_data_as_the_rest():
    named = "detectors=[zf,test_from_python.TorchZf,search@2,ml@1,uma-16qam-fast@5]"
    results = unfold.evaluate(*SMALL, named, "snr_db=6:4:10", detectors={"<mine>": numpy_zf})
    mine, zf, theirs, search, ml, _ = results.rows[:6]
    assert mine["errors"] == zf["errors"] == theirs["errors"] > search["errors"]
    assert ("mutual_information" in mine, mine["backend"], zf["backend"]) == (
        False,
        "own",
        "native",
    )
    assert 0 < search["layers_mean"] < search["layers_p99"]
    assert search["ser_by_layer"][-1] == pytest.approx(search["ser"], rel=0.2)
    assert ml["over_budget"] == 1
    assert "ml@1 is not exact" in repr(results)
    assert "&lt;mine&gt;" in results._repr_html_()
    figures = results.figures()
    looks = [
        {x.get_label(): x.get_color() for x in figures[name].axes[0].lines}
        for name in ("ser_vs_snr", "ber_vs_snr", "ser_vs_layer")
    ]
    assert (
        len({look["Zero forcing"] for look in looks})
        == len({look["<mine>"] for look in looks})
        == 1
    )
    assert (
        figures["ser_vs_time"].axes[0].get_title("left") == "iid Rayleigh, 8 × 4, 16qam, test drops"
    )


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (["snr_bd=3"], {}, "Did you mean snr_db"),
        ([["seed=1"]], {}, "string of its own"),
        (["data=iid"], {"channels": CHANNELS}, "leave out one"),
        ([], {"channels": CHANNELS.real}, "complex"),
        (SMALL, {"detectors": {"f": lambda y, h, n: y}}, r"f returned \[2, 1, 8\].*\[2, 1, 4\]"),
        (SMALL, {"detectors": {"f": lambda y: y}}, "f failed.*TypeError"),
        ([*SMALL, "link=coded"], {"detectors": {"f": numpy_zf}}, "gives no LLRs"),
        ([*SMALL, "link=coded", "coded.outer_iterations=2"], {}, "apsm_l1 takes no prior"),
    ],
)
def test_bad_calls_raise_and_leave_no_folder(arguments, keywords, message, tmp_path):
    with pytest.raises(unfold.UnfoldError, match=message):
        unfold.evaluate(*arguments, **keywords)
    assert not list(tmp_path.rglob("config.yaml"))


def test_other_channels_than_a_schedules_are_warned_of_and_data_trained_mends_it():
    quick = [
        "schedule=iid-16qam",
        "detectors=[]",
        "snr_db=9",
        "max_vectors=1000",
        "detail_vectors=0",
    ]
    for other in ("data=kronecker", "data=iid data.users=8"):
        assert "data=trained" in str(unfold.evaluate(*quick, *other.split()))
    mended = unfold.evaluate(*quick, "data=trained", "data.test_drops=500")
    assert "Note" not in str(mended)
    assert (mended.rows[0]["drops"], mended.rows[0]["ser"]) == (500, pytest.approx(0.023, rel=0.2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "system",
    [
        "modulation=64qam",
        "modulation=bpsk",
        "data.antennas=8 data.users=8",
        "data.antennas=128 data.users=32",
    ],
)
@pytest.mark.parametrize("asked", [[], ["snr_db=auto"]])
def test_the_table_spans_one_error_in_a_hundred_on_any_system(system, asked, capsys):
    quick = ["data=iid", "detectors=[ep]", "max_vectors=2000", "vectors=8", "detail_vectors=0"]
    rows = unfold.evaluate(*quick, *system.split(), *asked).rows
    assert rows[0]["ser"] > 0.01 > rows[-1]["ser"]
    assert asked or {14, 18} <= {row["snr_db"] for row in rows}
    assert ("snr_db=[" in capsys.readouterr().out) == (len(rows) > 2)


@pytest.mark.parametrize(
    ("given", "points"),
    [(3, [3]), ("0:2:5", [0, 2, 4]), ("-1:1", [-1, 0, 1]), (["1:-.5:0", 7], [1, 0.5, 0, 7])],
)
def test_ranges_are_matlabs(given, points):
    assert snr_points(given) == points


@pytest.mark.parametrize("given", ["0:20:2", "5:1", "0:0:3", "a:b", "0:1e-9:1", "1:2:3:4"])
def test_a_range_that_was_meant_otherwise_is_refused(given):
    with pytest.raises(ValueError, match="start:step:stop"):
        snr_points(given)


def test_a_point_without_errors_lies_below_one_with_some():
    rows = [
        {"detector": name, "snr_db": 9, "errors": errors, "symbols": 10**6, "ser": errors / 10**6}
        | {"ser_low": 0, "ser_high": high}
        for name, errors, high in (("ep", 3, 1e-5), ("kbest", 0, 3e-5))
    ]
    report = Report(Results(rows), None)
    heights = [
        y
        for line in report.figures()["ser_vs_snr"].axes[0].lines
        if line.get_marker() == "v"
        for y in line.get_ydata()
    ]
    assert 0 < max(heights) < 3e-6
    assert repr(report).splitlines()[2].split()[:3] == ["kbest", "9", "0"]


@pytest.mark.slow
def test_a_search_learns_its_stop_on_a_mix_and_tensorboard_shows_its_layers():
    mix = "training.mix=[{data:iid,with:{antennas:4,users:4},modulation:qpsk}]"
    costly = ["training.layer_cost=3", "training.backprop.steps=4", "training.smoothed.lr=0.1"]
    run = unfold.train(*TINY, "model=apsm_search", "training.snr_db=auto", mix, *costly)
    assert run.detector.schedule().options["offset"] > -6  # from -8: it stops sooner
    learned, untrained = (
        EventAccumulator(str(run.folder / "tensorboard" / n)).Reload()
        for n in ("learned", "untrained")
    )
    tags = sorted(learned.Tags()["scalars"])
    assert "ser" in tags[0]
    tag = next(tag for tag in tags if tag.startswith("val_layers_mean/mix_1"))
    assert learned.Scalars(tag)[-1].value < untrained.Scalars(tag)[-1].value
    assert tag.replace("mean", "p99") in tags


def test_a_second_outer_iteration_loses_fewer_blocks():
    link = [
        "link=coded",
        "data=iid",
        "data.antennas=8",
        "data.users=8",
        "snr_db=14",
        "detectors=[lmmse,search]",
    ]
    link += ["coded.drops=16", "coded.ofdm_symbols=60", "coded.decoder_iterations=10"]
    once, twice = (unfold.evaluate(*link, f"coded.outer_iterations={n}").rows for n in (1, 2))
    assert [b["errors"] < a["errors"] for a, b in zip(once, twice, strict=True)] == [True, True]
    assert [b["bler_by_pass"] for b in twice] == [
        [a["bler"], b["bler"]] for a, b in zip(once, twice, strict=True)
    ]


@pytest.mark.slow
@pytest.mark.plots
def test_the_tutorial_runs(tmp_path):
    notebook = nbformat.read(ROOT / "examples/tutorial.ipynb", 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", ())]
    assert any("my detector" in each.get("text/html", "") for each in shown)
    assert any("image/png" in each for each in shown)
    assert "unfold_exported" in next(tmp_path.rglob("schedule.h")).read_text()
    printed = notebook.cells[-1].outputs[-1]["text"]
    before, after = map(float, re.findall(r"\d\.\d+", printed))
    assert after < 0.95 * before


@pytest.mark.slow
@pytest.mark.usefixtures("_training_only")
@pytest.mark.parametrize("model", ["apsm_l1", "apsm_soft", "apsm_guided", "apsm_search", "oampnet"])
@pytest.mark.filterwarnings("ignore:With 4 users")
def test_a_default_of_double_precision_trains_and_evaluates(model):
    torch.set_default_dtype(torch.float64)
    try:
        keys = [
            f"model={model}",
            "model.layers=3",
            "data.power_spread_db=3",
            "test.max_vectors=100",
        ]
        keys += ["training.backprop.steps=3", "training.smoothed.steps=3"]
        run = unfold.train(*TINY, *keys)
        keys = ["link=coded", "coded.drops=2", "coded.ofdm_symbols=60", "snr_db=[0,25]"]
        rows = unfold.evaluate(f"schedule={run.folder}", "data=trained", "detectors=[]", *keys).rows
    finally:
        torch.set_default_dtype(torch.float32)
    assert [row["bler"] for row in rows] == [1, 0]


def test_a_function_may_return_any_kind_of_view(tmp_path, monkeypatch):
    monkeypatch.setattr("unfold.runs.evaluation.draw", lambda *_: None)
    lmmse = unfold.detector("lmmse")
    views = {
        "conjugate": lambda *inputs: lmmse(*inputs).conj_physical().conj(),
        "strided": lambda *inputs: lmmse(*inputs).mT.contiguous().mT,
        "big-endian": lambda *inputs: lmmse(*inputs).numpy().astype(">c8"),
    }
    keys = ["data=iid", "detectors=[lmmse]", "snr_db=6", "max_vectors=100", f"run_dir={tmp_path}"]
    (errors,) = {row["errors"] for row in unfold.evaluate(*keys, detectors=views).rows}
    assert errors > 0
