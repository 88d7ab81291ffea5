"""What holds for every shipped detector, and for DetNet as a user's module."""

import copy
import warnings
from dataclasses import replace

import pytest
import torch
from problems import problem
from torch import nn

import unfold
from examples.detnet import DetNet
from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.catalogue import DETECTORS
from unfold.detectors.search.base import Parts, Searching
from unfold.detectors.search.stop import ApsmStop
from unfold.detectors.search.walk import Start
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldWarning
from unfold.export import reading
from unfold.export.reading import read_schedule, shipped

NAMES = [*DETECTORS, *shipped(), "detnet"]
every = pytest.mark.parametrize("name", NAMES)
with_values = pytest.mark.parametrize("name", ["apsm_l2", *shipped(), "detnet"])
STEPS = {  # a step of each kernel's definition
    "apsm_l1": "real_estimate",
    "uma-16qam-fast": "real_estimate",
    "lmmse": "iterate",
    "zf": "level_logits",
    "sic": "real_estimate",
    "ep": "iterate",
    "kbest": "paths",
    "ml": "_exhaustive",
    "guided": "gaussians",
    "soft": "_belief",
    "soft-inverse-free": "_belief",
    "search": "_counted",
    "uma-16qam-stop": "_counted",
}


def build(name, **options):
    if name != "detnet":
        return unfold.load(name, **options)
    torch.manual_seed(0)
    values = {"delta": {"init": 0.5, "learn": "layer"}, "variance": {"init": 4}}
    return DetNet("16qam", 3, users=3, width=8, **values)


def inputs(detector, snr_db=9, **sizes):
    y, h, noise_var, s = problem(
        detector.constellation.name, **{"n": 24, "k": 3} | sizes, snr_db=snr_db
    )
    unit = h / h.norm(dim=1, keepdim=True)
    return y + s @ (unit - h).mT, unit, noise_var


@torch.no_grad()
def outputs(detector, *given):
    given = given or inputs(detector)
    return detector(*given), detector.llr(*given)


def subclass(detector, **members):
    changed = copy.deepcopy(detector)
    changed.__class__ = type("Mine", (type(detector),), members)
    return changed


@every
def test_both_functions_take_the_name_and_the_back_ends_agree(name):
    detector = build(name)
    other = unfold.detector(name, backend="torch") if name != "detnet" else build(name)
    (x, llr), (other_x, other_llr) = outputs(detector), outputs(other)
    assert not detector.constellation.wrong(x, other_x).any()  # the iterates of some are chaotic
    # Their lists of candidates then differ too, and so only a few layers compare exactly.
    if isinstance(detector, Apsm):
        assert torch.equal(llr > 0, other_llr > 0)
        short = detector.schedule().at_depth(8)
        llr, other_llr = (outputs(reading.build(short, x))[1] for x in ("native", "torch"))
    torch.testing.assert_close(llr, other_llr, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("name", "step"), STEPS.items())
@pytest.mark.parametrize("where", ["class", "instance"])
def test_an_overridden_step_runs_in_the_place_of_the_kernel(name, step, where):
    stock = build(name)
    usual = getattr(type(stock), step)

    def mirrored(self, problem, *more, **named):
        return usual(self, replace(problem, b=-problem.b), *more, **named)

    mine = subclass(stock, **{step: mirrored} if where == "class" else {})
    assert where == "class" or mine.backend_in_use() == "native"
    if where == "instance":
        setattr(mine, step, mirrored.__get__(mine))
    y, h, noise_var = inputs(stock, 30)
    expected = stock.constellation.to_bits(stock(-y, h, noise_var))
    for x in (mine(y, h, noise_var), mine.counted(y, h, noise_var)[0]):
        assert torch.equal(stock.constellation.to_bits(x), expected)
    assert mine.backend_in_use() == "torch"
    with pytest.raises(unfold.UnfoldError, match=r"algorithm of its own|has no schedule"):
        unfold.save(mine, "never.bin")


@every
def test_a_wrapped_estimate_is_counted_and_keeps_the_kernel(name):
    stock = build(name)
    mine = subclass(stock, estimate=lambda self, *x: -type(stock).estimate(self, *x))
    with torch.no_grad():
        assert torch.equal(mine.counted(*inputs(stock))[0], -stock(*inputs(stock)))
    assert mine.backend_in_use() == stock.backend_in_use()


@pytest.mark.parametrize("members", [{}, {"kernel_name": "stop", "inverse_free": True}])
def test_a_search_with_its_own_parts_runs_them(members):
    def parts(self, problem, scalars):
        start = Start(torch.full_like(problem.b, 3 * self.constellation.half_distance))
        return Parts(start, problem, "diagonal", lambda found: 0 * found.least - 1e31)

    names = {x: getattr(ApsmStop, x) for x in ("scalar_domains", "option_names")}
    kind = type(
        "Mine", (Searching,), {"algorithm": "own_parts", "parts": parts, **names, **members}
    )
    mine = kind.from_schedule(replace(read_schedule("uma-16qam-stop"), calibration=None))
    x = mine.constellation.to_real(mine(*inputs(mine)))
    assert (
        (x > 2 * mine.constellation.half_distance).sum(-1) >= 5
    ).all()  # one entry may be polished
    assert mine.llr(*inputs(mine)).isfinite().all()


@with_values
def test_save_and_load_give_the_same_detector(name, tmp_path):
    detector = build(name)
    for suffix in ("json", "csv", "npz", "mat")[: 4 if detector.schedule().weights is None else 1]:
        unfold.save(detector, str(tmp_path / f"saved.{suffix}"))
        loaded = unfold.load(tmp_path / f"saved.{suffix}")
        torch.testing.assert_close(outputs(loaded), outputs(detector), rtol=0, atol=0)
        assert loaded.provenance == detector.provenance
    if name in shipped():
        again, first = (unfold.load(x, trainable=True) for x in (tmp_path / "saved.json", name))
        assert [x.shape for x in again.parameters()] == [x.shape for x in first.parameters()]


def test_ties_are_saved_without_a_provenance_and_a_baseline_goes_to_the_c_library(tmp_path):
    tied = unfold.detector("apsm_l1", layers=6, cycles=3, mu={"init": 1, "learn": "layer"})
    unfold.save(tied, tmp_path / "tied.json")
    assert unfold.load(tmp_path / "tied.json", trainable=True).sequences["mu"].offset.shape == (2,)
    unfold.save(unfold.load("kbest", k=7), tmp_path / "kbest.bin")
    assert (
        torch.frombuffer(
            bytearray((tmp_path / "kbest.bin").read_bytes()[180:188]), dtype=torch.float64
        )
        == 7
    )
    with pytest.warns(UnfoldWarning, match="tolerance=0.01"):
        unfold.save(unfold.load("uma-16qam", tolerance=0.01), tmp_path / "stopping.json")


@with_values
@pytest.mark.parametrize(("source_learns", "target_learns"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_the_values_travel_in_the_state_of_a_larger_module(name, source_learns, target_learns):
    source = build(name, **{"trainable": bool(source_learns)} if name != "detnet" else {})
    for parameter in source.parameters():
        parameter.data += 0.01
    schedule = build(name).schedule()
    halved = {key: [x / 2 for x in each] for key, each in schedule.values.items()}
    arrays = {key: [x / 2 for x in each] for key, each in schedule.arrays.items()}
    target = type(source).from_schedule(
        replace(schedule, values=halved, arrays=arrays, calibration=None)
    )
    target = target.make_trainable() if target_learns else target
    nn.ModuleDict({"inner": target}).load_state_dict(nn.ModuleDict({"inner": source}).state_dict())
    given = inputs(source, double=False)
    torch.testing.assert_close(
        outputs(target, *given), outputs(source, *given), rtol=1e-3, atol=1e-3
    )


def test_a_state_brings_its_options_and_one_that_does_not_fit_is_refused():
    source, target = unfold.load("uma-16qam"), unfold.detector("apsm_l2", layers=100)
    target.load_state_dict(source.state_dict())
    assert target.schedule() == source.schedule()
    torch.testing.assert_close(outputs(target), outputs(source), rtol=0, atol=0)
    for other, message in {
        "apsm_l1": "has 100 numbers, not 300",
        "uma-16qam-fast": "gamma",
    }.items():
        with pytest.raises(RuntimeError, match=message):
            unfold.load(other).load_state_dict(source.state_dict())
    with pytest.warns(UnfoldWarning, match="lacks the values"):
        target.load_state_dict({})


class Noisy(Unfolded):
    algorithm = "noisy"

    def __init__(self):
        super().__init__("16qam", 1)
        self.net = nn.Sequential(nn.BatchNorm1d(1), nn.Dropout(0.5))
        self.register_buffer("calls", torch.zeros(()))
        self.linear = unfold.load("lmmse")

    def estimate(self, y, h, noise_var):
        self.calls += 1
        x = torch.view_as_real(self.linear(y, h, noise_var))
        return torch.view_as_complex(self.net(x.reshape(-1, 1)).view_as(x))

    def bit_llrs(self, y, h, noise_var):
        return self.linear.llr(y, h, noise_var)


def test_evaluation_is_in_eval_mode_and_changes_no_state(tmp_path, monkeypatch):
    monkeypatch.setattr("unfold.runs.evaluation.draw", lambda *_: None)
    detectors = {name: build(name) for name in NAMES} | {
        "noisy": Noisy(),
        "method": Noisy().forward,
    }
    detectors = {x: each for x, each in detectors.items() if "qpsk" not in x and "64qam" not in x}
    modules = [getattr(each, "__self__", each).train() for each in detectors.values()]
    before = [copy.deepcopy(each.state_dict()) for each in modules]
    keys = ["data=iid", "data.antennas=8", "data.users=3", "snr_db=8", "max_vectors=100"]
    report = unfold.evaluate(*keys, "detectors=[]", f"run_dir={tmp_path}", detectors=detectors)
    torch.testing.assert_close([each.state_dict() for each in modules], before, rtol=0, atol=0)
    assert all(part.training for each in modules for part in each.modules())
    errors = {row["detector"]: row["errors"] for row in report.rows}
    assert errors["noisy"] == errors["method"] == errors["lmmse"] > 0


@pytest.mark.parametrize(
    ("name", "backend"),
    [*((name, "auto") for name in NAMES[:-1]), *((name, "torch") for name in STEPS)],
)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_idle_users_change_nothing(name, backend, dtype):
    detector = build(name, backend=backend)
    y, h, noise_var = inputs(detector, 3, k=2)
    y, h, noise_var = y.to(dtype), h.to(dtype), noise_var.to(dtype.to_real())
    places = torch.tensor([[0, 2], [1, 3], [2, 3]] * 2)
    wide = h.new_zeros(6, 24, 4).scatter(2, places[:, None].expand_as(h), h)
    wide[5, :, 0] = h[0, :, 0]  # channels differ in how many are idle
    y[4, 0, 0] = torch.nan
    prior = torch.randn(
        6, 3, 4, detector.constellation.bits, generator=torch.Generator().manual_seed(0)
    )
    for given in (None, prior)[: 1 + detector.takes_prior]:
        with warnings.catch_warnings(action="ignore", category=UnfoldWarning):
            llr = detector.llr(y, wide, noise_var, prior=given)[:5]
        own = None if given is None else given.take_along_dim(places[:, None, :, None], 2)
        active = llr.take_along_dim(places[:5, None, :, None], 2)
        expected = detector.llr(y, h, noise_var, prior=own)[:5]
        torch.testing.assert_close(active, expected, rtol=1e-3, atol=1e-3, equal_nan=True)
        assert (
            llr[:4].scatter(2, places[:4, None, :, None].expand_as(active[:4]), 0).abs().max()
            < 1e-5
        )


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_idle_users_may_have_modulations_of_their_own(backend):
    y, h, noise_var = inputs(unfold.load("ep"), 3, k=2)
    wide, names = torch.stack([h[..., 0], 0 * h[..., 0], h[..., 1]], 2), ["qpsk", "64qam", "16qam"]
    llr = unfold.load("kbest", modulation=names, backend=backend).llr(y, wide, noise_var)
    expected = unfold.load("kbest", modulation=names[::2]).llr(y, h, noise_var)
    torch.testing.assert_close(llr[:, :, ::2, :4], expected, rtol=0.05, atol=0.05)
    assert not llr[:, :, 1].any()


def test_a_users_attribute_of_a_retired_name_compiles_and_super_reaches_the_retired_one():
    mine = Noisy().eval()
    mine.network = mine.kernel = nn.Identity()
    assert (
        torch.compile(lambda x: mine.network(x) + 1, backend="eager", fullgraph=True)(torch.ones(1))
        == 2
    )

    class Halved(type(unfold.load("ep"))):
        def extrinsic(self, *given):
            return super().extrinsic(*given) / 2

    given, prior = inputs(mine), torch.ones(6, 3, 3, 4)
    expected = unfold.load("ep").llr(*given, prior=prior) / 2
    torch.testing.assert_close(Halved("16qam").llr(*given, prior=prior), expected)


@pytest.mark.parametrize("name", ["uma-16qam-fast", "soft", "search"])
def test_behaviour_does_not_follow_from_a_name_or_a_module(name, tmp_path):
    stock = build(name)
    for algorithm, module in (("other", "mine"), ("apsm_like", "unfold_mine")):
        mine = subclass(stock, algorithm=f"{algorithm}_{stock.algorithm}", __module__=module)
        unfold.save(mine, tmp_path / "mine.json")
        loaded = unfold.load(tmp_path / "mine.json")
        assert (type(loaded), loaded.backend_in_use()) == (type(mine), "native")
        torch.testing.assert_close(outputs(loaded), outputs(stock), rtol=0, atol=0)
        with pytest.raises(AttributeError):
            _ = loaded.no_such_attribute


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_an_equal_copy_of_the_llr_stage_changes_nothing(backend):
    stock = build("kbest", backend=backend)
    for copied in (torch.clone, torch.Tensor.float, lambda x: torch.tensor(x.tolist())):
        mine = build("kbest", backend=backend)
        mine.llr_stage = replace(mine.llr_stage, network=copied(mine.llr_stage.network))
        torch.testing.assert_close(outputs(mine), outputs(stock), rtol=0, atol=0)
    torch.compiler.reset()
    if backend == "native":
        compiled = torch.compile(mine.llr, fullgraph=True, backend="eager")
        torch.testing.assert_close(compiled(*inputs(mine)), outputs(stock)[1])
