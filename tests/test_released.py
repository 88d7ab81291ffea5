"""What a release stored or shipped must keep opening, and keep its meaning."""

import copy
import inspect
import pkgutil
import shutil
import warnings
from dataclasses import replace

import numpy as np
import output_names
import pytest
import torch
import with_network
from commands import ROOT, TINY, Started, read, run
from hydra import compose, initialize_config_dir
from problems import problem
from safetensors.torch import load_file

import unfold
from unfold import released
from unfold.channels.tr38901 import Tr38901
from unfold.errors import UnfoldWarning
from unfold.evaluation.monte_carlo import lost_information, measure
from unfold.evaluation.report import draw
from unfold.evaluation.results import Results
from unfold.evaluation.settings import MonteCarlo
from unfold.export.document import to_document
from unfold.export.reading import read_schedule, shipped
from unfold.llr.curve import CAUTIOUS, calibrate
from unfold.retired.renamed import RENAMED
from unfold.runs.config import provenance
from unfold.runs.overrides import resolved

V1 = ROOT / "tests/fixtures/v1"
V2, V3, V4, V5 = (V1.with_name(f"v{n}") for n in (2, 3, 4, 5))


@pytest.mark.parametrize("suffix", ["json", "csv", "npz", "mat"])
def test_version_1_schedules_open_whole(suffix):
    assert to_document(read_schedule(V1 / f"schedule.{suffix}")) == read(V1 / "schedule.json")


@pytest.mark.parametrize("suffix", ["json", "csv", "npz", "mat"])
def test_version_2_schedules_open_whole(suffix):
    assert to_document(read_schedule(V2 / f"schedule.{suffix}")) == read(V2 / "schedule.json")


@pytest.mark.parametrize("suffix", ["json", "csv", "npz", "mat"])
def test_version_3_schedules_open_whole(suffix):
    assert to_document(read_schedule(V3 / f"schedule.{suffix}")) == read(V3 / "schedule.json")


def test_a_version_1_schedule_keeps_its_curve():
    detector, inputs = unfold.load(V1 / "schedule.json"), problem()[:3]
    raw, knots = detector.max_log_llrs(*inputs), [0, 1, 2, 4, 8, 16, 32, 64, 128]
    expected = raw.sign().numpy() * np.interp(
        raw.abs(), knots, [0, *read(V1 / "schedule.json")["llr"]]
    )
    np.testing.assert_allclose(detector.llr(*inputs), expected, atol=1e-9)


def test_released_import_paths_resolve():
    for name in (name for folder in (V1, V2, V3, V4, V5) for name in read(folder / "names.json")):
        assert pkgutil.resolve_name(name) is not None


def test_a_version_1_checkpoint_opens():
    assert unfold.load(V1 / "best.ckpt").schedule().options["metric"] == "diagonal"


def test_version_1_results_open_and_are_drawn(tmp_path):
    results = Results.read(V1 / "results.json")
    results.write(tmp_path)
    new, old = (read(folder / "results.json") for folder in (tmp_path, V1))
    assert all(new[key] == old[key] for key in ("rows", "schedules", "provenance"))
    draw(results, tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 5


def test_the_least_schedule_file_gives_usable_llrs(tmp_path):
    fields = read(shipped()["uma-16qam"])
    least = {
        name: value for name, value in fields.items() if name not in ("calibration", "provenance")
    }
    (tmp_path / "least.json").write_text(repr(least).replace("'", '"'))
    learned, lmmse = on_new_drops(
        unfold.load(tmp_path / "least.json"), unfold.detector("lmmse"), snr_db=14
    )
    assert learned["mutual_information"] > lmmse["mutual_information"]


def on_new_drops(*detectors, snr_db):
    source = Tr38901(test_drops=40, seed=123)
    settings = MonteCarlo(snr_db=[snr_db], vectors=4, max_vectors=1600)
    return measure(dict(enumerate(detectors)), source, source.open("test"), settings, snr_db)


@pytest.mark.parametrize(
    ("name", "snr_db", "rival", "ratio"),
    [
        ("uma-16qam", 14, "apsm_l1", 0.65),
        ("uma-16qam-fast", 14, "apsm_l1", 0.55),
        ("uma-16qam-best", 13, "ep", 1.0),
        ("uma-16qam-stop", 14, "apsm_l1", 0.5),
        ("search", 13, "ep", 0.25),
        ("uma-16qam-oampnet", 14, "oamp", 0.8),
        ("uma-qpsk", 4, "apsm_l1", 1.0),
        ("uma-64qam", 21, "apsm_l1", 1.0),
    ],
)
def test_shipped_schedules_beat_their_rivals_on_new_drops(name, snr_db, rival, ratio):
    learned = unfold.load(name)
    ours, theirs = on_new_drops(
        learned, unfold.detector(rival, learned.constellation.name), snr_db=snr_db
    )
    assert ours["ser"] < ratio * theirs["ser"]


@pytest.mark.parametrize("name", shipped())
def test_each_shipped_schedule_has_its_experiment(name):
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        config = provenance(resolved(compose("train", [f"experiment={name}"])))["config"]
    stored = read_schedule(name).provenance["config"]
    stored["model"]["_target_"] = released.current(stored["model"]["_target_"])
    assert stored == without_newer_keys(config, stored)


def without_newer_keys(config, stored):
    if not isinstance(config, dict):
        return config
    return {key: without_newer_keys(x, stored[key]) for key, x in config.items() if key in stored}


@pytest.mark.parametrize(
    "release", [2, *(pytest.param(x, marks=pytest.mark.slow) for x in (1, 4, 5))]
)
def test_a_program_written_for_a_release_still_works(release, tmp_path):
    program = ROOT / f"tests/programs/release_{release}.py"
    Started(program, ROOT, cwd=tmp_path).succeeded()


def test_the_exported_curve_is_safe_away_from_uma():
    detector = unfold.load("uma-16qam-fast")
    for sizes in ({"n": 64, "k": 16, "snr_db": 0}, {"n": 16, "k": 12, "snr_db": 10}):
        y, h, noise_var, s = problem(b=100, v=4, **sizes)
        llr = calibrate(detector.max_log_llrs(y, h, noise_var), torch.tensor(CAUTIOUS).double())
        lost = [lost_information(x * llr, detector.constellation.to_bits(s)) for x in (1, 0.7)]
        assert lost[0] < lost[1] + 0.01 * llr.numel()  # it needs no scaling down


def test_every_moved_name_is_the_object_at_its_new_place():
    for old, new in released.MOVED.items():
        module, _, name = old.partition(":")
        expected = pkgutil.resolve_name(
            f"unfold.{module}{new}" if ":" in new else f"unfold.{new}:{name}"
        )
        assert pkgutil.resolve_name(f"unfold.{old}") is expected
    assert unfold.detectors.problem.Problem is unfold.system.problem.Problem


def test_renamed_fields_keywords_and_overridden_methods_keep_working():
    from unfold.detectors.apsm.soft.metric import Metric
    from unfold.detectors.baselines.ep import Ep
    from unfold.system.linear import Linear
    from unfold.system.problem import Problem

    class Doubled(Ep):
        def llr_evidence(self, *inputs):
            evidence = super().llr_evidence(*inputs)
            return replace(evidence, own=2 * evidence.own)

    inputs, plain = problem()[:3], Ep("16qam", backend="torch")
    own = Doubled("16qam").calibration_inputs(*inputs).own
    torch.testing.assert_close(own, 2 * plain.llr_evidence(*inputs).own)
    assert not torch.equal(Doubled("16qam").llr(*inputs), plain.llr(*inputs))

    reduced = Problem.of(*inputs, plain.constellation)
    linear = Linear.of(reduced)
    assert replace(linear, pull=linear.load).natural_mean is linear.loading
    assert Metric.loaded(reduced, plain.constellation, load=reduced.uniform_load).noise.min() > 0
    assert plain.constellation.margin == pytest.approx(10**-0.5)
    for module, places in RENAMED.items():
        for path, names in places.items():
            found = pkgutil.resolve_name(f"unfold.{module}:{path}")
            for old, new in names.items():
                takes_it = new in inspect.signature(found).parameters
                assert takes_it or hasattr(found, old), (path, old)


@pytest.mark.parametrize("name", ["schedule.json", "best.ckpt"])
def test_a_version_4_schedule_opens_with_its_weights(name):
    folder = V4 / "network"
    detector = unfold.load(folder / name)
    assert isinstance(detector, with_network.Denoised)
    assert to_document(read_schedule(folder / name)) == read(folder / "schedule.json")
    for key, value in load_file(folder / "schedule.safetensors").items():
        assert torch.equal(detector.get_parameter(key), value)


@pytest.mark.parametrize("suffix", ["json", "csv", "npz", "mat"])
def test_version_5_schedules_open_with_their_options(suffix):
    assert read_schedule(V5 / f"schedule.{suffix}").options == {"Extra": [3], "kind": None}


@pytest.mark.slow
@pytest.mark.parametrize("folder", [V4, V5])
def test_a_stored_fine_tuning_resumes_to_the_schedule_of_an_unbroken_run(folder, tmp_path):
    expected = read(shutil.copytree(folder / "tuning", tmp_path / "run") / "unbroken.json")
    with warnings.catch_warnings(record=True, action="always", category=UnfoldWarning) as said:
        schedule = unfold.train(f"resume={tmp_path / 'run'}").detector.schedule()
    assert ["could not be checked" in str(x.message) for x in said] == [True] * (folder == V4)
    for name, values in schedule.values.items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-3)


@pytest.mark.parametrize("version", ["v1", "v2", "v4", "v5"])
def test_pickled_detectors_give_what_they_gave(version, tmp_path):
    stored = torch.load(V1.with_name(version) / "detectors.pt", weights_only=False)
    for name, (detector, x, llr) in stored["detectors"].items():
        with torch.no_grad():
            for each in (detector, copy.deepcopy(detector)):
                torch.testing.assert_close(each(*stored["inputs"]), x, msg=name)
                torch.testing.assert_close(each.llr(*stored["inputs"]), llr, msg=name)
        detector.load_state_dict(detector.state_dict())
        if hasattr(detector, "schedule"):
            unfold.save(detector, tmp_path / "again.json")
            again = unfold.load(tmp_path / "again.json", backend="torch")
            torch.testing.assert_close(again.llr(*stored["inputs"]), llr, atol=0.01, rtol=0.01)
            assert list(detector.make_trainable().parameters())


class WithLog(with_network.Denoised):
    algorithm = "with_log"

    def __init__(self, modulation, layers, **sequences):
        super().__init__(modulation, layers, **sequences)
        self.diagnostics = []


class WithModule(with_network.Denoised):
    algorithm = "with_module"

    def __init__(self, modulation, layers, **sequences):
        super().__init__(modulation, layers, **sequences)
        self.register_buffer("diagnostics", torch.ones(1))
        assert self.diagnostics.item() == 1


class WithMethod(with_network.Denoised):
    algorithm = "with_method"

    def diagnostics(self):
        return "mine"


@pytest.mark.slow
@pytest.mark.usefixtures("_training_only")
@pytest.mark.parametrize("kind", [WithLog, WithModule, WithMethod])
def test_a_users_detector_may_have_its_own_diagnostics(kind):
    keys = ["model=mmnet_iid", "~model.theta1", "~model.theta2", "+model.step={init:0.5}"]
    trained = unfold.train(*TINY, *keys, f"model._target_={__name__}.{kind.__name__}").detector
    assert type(trained) is kind


@pytest.mark.slow
def test_the_names_in_all_outputs_only_add_to_those_of_each_release(tmp_path):
    for command, *arguments in output_names.COMMANDS:
        run("unfold-export" if command == "export" else command, *arguments, cwd=tmp_path)
    today, releases = output_names.listed(tmp_path), sorted(V1.parent.glob("v*/outputs.json"))
    assert len(releases) >= 2
    for release in releases:
        for file, names in read(release).items():
            assert file in today, release
            assert not set(names) - set(today[file]), (release, file)
    assert min(today["sweep/0/tensorboard/learned/events"]) == "0_ser/mean_on_validation"
