"""Resuming, extending and merging evaluations, and sharing them among processes."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
from cluster import counts, free_port, srun
from commands import ROOT, TINY, line, read, run

import unfold
from unfold.detectors.baselines.lmmse import Lmmse
from unfold.evaluation import point
from unfold.evaluation.intervals import Tally

SYSTEM = ["data=iid", "data.antennas=6", "data.users=4", "data.test_drops=700", "min_vectors=0"]
SYSTEM += ["detail_vectors=1000", "snr_db=[12]", "detectors=[lmmse]", "max_vectors=2500"]
CODED = ["link=coded", "coded.ofdm_symbols=500", "coded.outer_iterations=2", "coded.drops=12"]
CODED += ["modulation=qpsk", "snr_db=[6]", "coded.decoder_iterations=4"]
pytestmark = pytest.mark.usefixtures("_without_plots")


@pytest.fixture(autouse=True)
def _no_plots(monkeypatch):
    monkeypatch.setattr("unfold.runs.evaluation.draw", lambda *_: None)


def evaluate(folder, *keys, **more):
    return unfold.evaluate(*SYSTEM, f"run_dir={folder}", *keys, **more)


class Counting(Lmmse):
    def __init__(self, stop_at=None):
        super().__init__("16qam")
        self.chunks, self.stop_at = 0, stop_at

    def counted(self, y, h, noise_var):
        self.chunks += len(y) > 2
        if self.chunks == self.stop_at:
            raise KeyboardInterrupt
        return super().counted(y, h, noise_var)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "more"),
    [
        (["target_errors=99999"], ["max_vectors=4200"]),
        (["target_errors=100"], ["target_errors=900"]),
        (["target_errors=300"], ["detectors=[lmmse,search]", "snr_db=[12,16]"]),
        (CODED, ["coded.drops=18", "detectors=[lmmse,soft]"]),
    ],
)
def test_an_extended_run_has_the_counts_of_an_unbroken_one(first, more, tmp_path):
    before = evaluate(tmp_path / "parts", *first)
    extended = unfold.evaluate(f"resume={tmp_path / 'parts'}", *more)
    whole = evaluate(tmp_path / "whole", *first, *more)
    assert counts(before.rows) != counts(extended.rows) == counts(whole.rows)
    assert unfold.evaluate(f"resume={tmp_path / 'parts'}").rows == extended.rows


def test_a_stopped_point_goes_on_from_its_last_chunk(tmp_path, monkeypatch):
    monkeypatch.setattr(point, "SAVE_SECONDS", 0)
    keys, again = ["max_vectors=6000", "target_errors=99999"], Counting()
    with pytest.raises(KeyboardInterrupt):
        evaluate(tmp_path / "parts", *keys, detectors={"own": Counting(stop_at=5)})
    resumed = unfold.evaluate(f"resume={tmp_path / 'parts'}", detectors={"own": again})
    assert again.chunks == 2
    whole = evaluate(tmp_path / "whole", *keys, detectors={"own": Counting()})
    assert counts(resumed.rows) == counts(whole.rows)
    for key, message in {"max_vectors=10": "only raise", "seed=4": "differs"}.items():
        with pytest.raises(unfold.UnfoldError, match=message):
            unfold.evaluate(f"resume={tmp_path / 'parts'}", key)


def test_tallies_on_shared_drops_add_up_to_one_tally_of_all_trials():
    rng, whole, parts = np.random.default_rng(0), Tally(50, 4), Tally(0, 4)
    severity = rng.random(50) ** 4
    for first in (0, 10, 0):
        drops, part = np.arange(first, 50), Tally(0, 4, first)
        errors = rng.binomial(4, severity[drops, None], (len(drops), 20))
        whole.add(drops, errors), part.add(drops, errors)
        parts.absorb(Tally.from_array(part.as_array()))
    assert parts.summary("ser") == pytest.approx(whole.summary("ser"))


def test_merging_adds_seeds_joins_the_rest_and_knows_shared_drops(tmp_path):
    keys = ["data.test_drops=30", "vectors=50", "max_vectors=6000", "target_errors=99999"]
    runs = {
        "a": [],
        "b": ["seed=1"],
        "new": ["seed=2", "data.seed=1"],
        "more": ["snr_db=[9]", "detectors=[sic]"],
        "qpsk": ["seed=3", "modulation=qpsk"],
        "wide": ["seed=3", "data.antennas=7"],
    }
    rows = {name: evaluate(tmp_path / name, *keys, *x).rows[0] for name, x in runs.items()}

    def merge(name, *parts):
        folders = ",".join(str(tmp_path / part) for part in parts)
        return unfold.evaluate(f"merge=[{folders}]", f"run_dir={tmp_path / name}").rows

    sic, shared = merge("ab", "a", "b", "more")
    assert sic == rows["more"]
    assert shared["errors"] == rows["a"]["errors"] + rows["b"]["errors"]
    assert (shared["vectors"], shared["drops"]) == (12000, 30)
    widths = [x["ser_high"] - x["ser_low"] for x in (shared, rows["a"])]
    assert widths[0] > 0.9 * widths[1]  # the drops, not the noise, set the width
    assert merge("all", "ab", "new")[1]["drops"] == 60
    for other, message in {
        "ab": "same symbols",
        "qpsk": "modulation=",
        "wide": "data.antennas=7",
    }.items():
        with pytest.raises(unfold.UnfoldError, match=message):
            merge("refused", "a", other)


def test_released_results_are_joined_and_say_what_they_lack_to_be_added(tmp_path):
    old = tmp_path / "old"
    old.mkdir()
    shutil.copy(ROOT / "tests/fixtures/v1/results.json", old)
    for name, snr_db in {"joins": 6, "adds": 9}.items():
        evaluate(tmp_path / name, "data.antennas=16", "seed=1", f"snr_db={snr_db}")
    with pytest.warns(UserWarning, match="stored with no identity"):
        report = unfold.evaluate(f"merge=[{old},{tmp_path / 'joins'}]", f"run_dir={tmp_path / 'b'}")
    assert [row["snr_db"] for row in report.rows] == [6, 9, 9, 12, 12]
    refused = pytest.raises(unfold.UnfoldError, match="lacks the errors of each drop")
    with pytest.warns(UserWarning, match="stored with no identity"), refused:
        unfold.evaluate(f"merge=[{old},{tmp_path / 'adds'}]", f"run_dir={tmp_path / 'no'}")


@pytest.mark.parametrize("version", ["v3", "v4"])
def test_a_stored_evaluation_resumes_and_extends(version, tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures" / version / "evaluation", tmp_path / "old")
    stored = read(folder / "results.json")["rows"][0]
    with pytest.warns(UserWarning, match="stored with no identity"):
        assert unfold.evaluate(f"resume={folder}").rows[0].items() >= stored.items()
    more = unfold.evaluate(f"resume={folder}", "max_vectors=4000").rows[0]
    whole = evaluate(tmp_path / "whole", "target_errors=99999", "max_vectors=4000").rows[0]
    assert more["vectors"] == 4000
    assert more["errors"] == pytest.approx(whole["errors"], abs=2)


@pytest.mark.parametrize(
    ("launcher", "keys"),
    [
        pytest.param("torchrun", CODED, marks=pytest.mark.slow),
        ("srun", ["max_vectors=40500", "target_errors=9000"]),
    ],
)
def test_two_processes_count_what_one_counts(launcher, keys, tmp_path):
    """srun is only imitated, by its variables. Both stay on the loopback address."""
    command = line("evaluate", *SYSTEM, *keys, "run_dir=two")
    if launcher == "torchrun":
        options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
        two = subprocess.run(
            [sys.executable, "-m", "torch.distributed.run", *options, *command[1:]],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=200,
        )
        assert two.returncode == 0, two.stderr
        printed = two.stdout
    else:
        tasks = srun(2, "evaluate", *command[2:], cwd=tmp_path)
        printed = "".join(task.succeeded().stdout for task in tasks)
    assert printed.count("95% interval") == 1
    one = evaluate(tmp_path / "one", *keys)
    assert counts(read(tmp_path / "two/results.json")["rows"]) == counts(one.rows)


@pytest.mark.slow
def test_sweeps_end_with_one_table_and_their_folders_are_evaluated_and_merged(tmp_path):
    keys = ["--multirun", *TINY, "model.layers=4,6", "run_dir=trained"]
    last = run("train", *keys, cwd=tmp_path).stdout.rpartition("by job")[2]
    assert "model.layers=4 " in last
    assert "model.layers=6 " in last
    keys = ["--multirun", *SYSTEM, "schedule=trained", "seed=0,1", "target_errors=99999"]
    assert "seed=1: model.layers=6" in run("evaluate", *keys, "run_dir=both", cwd=tmp_path).stdout
    report = unfold.evaluate(f"merge={tmp_path / 'both'}", f"run_dir={tmp_path / 'sum'}")
    assert [(row["detector"], row["vectors"]) for row in report.rows] == [
        (label, 5000) for label in ("model.layers=4", "model.layers=6", "lmmse")
    ]
