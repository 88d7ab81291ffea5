"""`apsm_l1_tuned`: as good as a plain grid, found on validation drops alone, and kept."""

import itertools

import numpy as np
import pytest
from commands import TINY, read

import unfold
from unfold.channels.rayleigh import Rayleigh
from unfold.evaluation.monte_carlo import measure
from unfold.evaluation.settings import MonteCarlo
from unfold.evaluation.tuning import tuned, with_constants
from unfold.export.reading import build
from unfold.runs.config import named_source

SMALL = ["data=iid", "data.antennas=16", "data.users=4", "max_vectors=1000", "detail_vectors=0"]
pytestmark = pytest.mark.usefixtures("_without_plots")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "keys", "modulation", "snr_db"),
    [("iid", {"antennas": 16, "users": 6}, "16qam", 12), ("correlated", {}, "qpsk", 14)],
)
def test_no_point_of_another_grid_is_clearly_better_on_test_drops(data, keys, modulation, snr_db):
    source = named_source(data, keys)
    grid = itertools.product((0.3, 0.7, 1.2, 1.7), (0.002, 0.01, 0.05), (0.1, 0.35, 0.65, 0.9))
    detectors = {str(x): build(with_constants(modulation, 12, *x)) for x in grid}
    detectors["tuned"] = build(tuned(source, modulation, 12, [snr_db]))
    size = {"vectors": 8, "min_vectors": 16000, "max_vectors": 16000, "detail_vectors": 0}
    rows = measure(detectors, source, source.open("test"), MonteCarlo(snr_db=[0], **size), snr_db)
    *others, own = (row["ser"] for row in rows)
    assert 1e-3 < own < 1.05 * min(others)


def test_the_search_never_opens_the_test_drops(monkeypatch):
    opened, real = [], Rayleigh.open
    monkeypatch.setattr(Rayleigh, "open", lambda self, x: opened.append(x) or real(self, x))
    rival = tuned(Rayleigh(antennas=8, users=2), "16qam", 5, [10, 14])
    assert opened == ["val"]
    assert all(len(set(x)) == 1 for x in rival.values.values())
    assert rival.values["beta"] == [1] * 5


def test_a_run_finds_the_same_constants_whatever_its_test_drops_hold(tmp_path):
    h = np.random.default_rng(0).normal(size=(100, 16, 8)).view(complex)
    other = h.copy()
    other[80:] = np.repeat(h[80:, :, :1], 4, 2) + 0.1 * h[80:]
    keys, found = ["detectors=[apsm_l1_tuned@6]", "snr_db=10", *SMALL[3:]], []
    for n, channels in enumerate((h, other)):
        report = unfold.evaluate(*keys, f"run_dir={tmp_path / str(n)}", channels=channels)
        found.append((unfold.load(report.folder / "apsm_l1_tuned_6.json"), report.rows[0]["ser"]))
    assert found[0][0].schedule().values == found[1][0].schedule().values
    assert found[1][1] > 3 * found[0][1]


def test_an_evaluation_measures_the_constants_that_it_stores_and_keeps_them(tmp_path):
    keys = ["detectors=[apsm_l1_tuned@6,apsm_l1@6]", "snr_db=10", f"run_dir={tmp_path / 'a'}"]
    first = unfold.evaluate(*SMALL, *keys, detectors={"mine": "apsm_l1_tuned@6"})
    stored = read(path := tmp_path / "a/apsm_l1_tuned_6.json")
    assert stored["provenance"]["tuned_at_snr_db"] == [10]
    keys = [f"schedule={path}", "detectors=[]", "snr_db=10", f"run_dir={tmp_path / 'b'}"]
    again = unfold.evaluate(*SMALL, *keys).rows[0]["errors"]
    assert [again, again] == [row["errors"] for row in first.rows[:2]]
    assert again < first.rows[2]["errors"]
    more = {"detectors": {"mine": "apsm_l1_tuned@6"}}
    assert len(unfold.evaluate(f"resume={tmp_path / 'a'}", "snr_db=16", **more).rows) == 6
    assert read(path) == stored


def test_the_cut_off_paper_detector_does_not_stand_alone_without_a_note(tmp_path):
    keys = ["schedule=iid-16qam", "data=trained", "snr_db=9", *SMALL[3:], f"run_dir={tmp_path}"]
    assert "add the fair rival, apsm_l1_tuned@20" in str(unfold.evaluate(*keys))


@pytest.mark.slow
def test_a_held_sequence_stays_at_its_tuned_constant(tmp_path):
    keys = ["init=apsm_l1_tuned", "model.tau.learn=frozen", "training.soft.channels=0"]
    run = unfold.train(*TINY, *keys, f"run_dir={tmp_path}")
    rival, learned = read(tmp_path / "apsm_l1_tuned_8.json"), run.detector.schedule().values
    assert learned["tau"] == pytest.approx(rival["tau"], rel=1e-6)
    start = run.results.results.history[0]["validation"]
    validation = run.results.results.provenance["validation"]
    assert start == pytest.approx(validation["apsm_l1_tuned"], rel=0.02)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: unfold.load("apsm_l1_tuned"), "depends on the channels"),
        (lambda: unfold.detector("apsm_l1_tuned@20"), "depends on the channels"),
        (lambda: unfold.evaluate(*SMALL, "detectors=[apsm_l1_tuned@0]"), "The number in"),
        (lambda: unfold.evaluate(*SMALL, "detectors=[apsm_l1_tuned@x]"), "The number in"),
        (lambda: unfold.train(*TINY, "init=apsm_l1_tuned", "model=apsm_l2"), "use model=apsm_l1"),
        (lambda: unfold.train(*TINY, "init=apsm_l1_tuned", "model.mu.init=1"), "leave out"),
    ],
)
def test_what_cannot_be_tuned_is_refused(call, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(unfold.UnfoldError, match=words):
        call()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_rival_of_the_quick_start_is_strong(tmp_path):
    # A grid of 100 constants reaches 0.040 here, and the paper's values 0.106.
    keys = ["data=iid", "snr_db=9", "max_vectors=10000", "detail_vectors=0", f"run_dir={tmp_path}"]
    (row,) = unfold.evaluate(*keys, "detectors=[apsm_l1_tuned@20]").rows
    assert row["ser_high"] < 0.044
