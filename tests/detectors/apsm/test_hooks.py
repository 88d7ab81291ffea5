"""`perturb` and `adapt`: what they get, what they change, and what the framework keeps."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from problems import MODULATIONS, VARIANTS, problem, random_detector
from with_hooks import Hostile, HostilePlus, Networks, Restated, RestatedPlus, Wide

import unfold
from unfold.detectors.apsm import layers
from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.apsm.steps import Algorithm1
from unfold.detectors.unfolded import Stabilisers, Unfolded
from unfold.errors import UnfoldWarning

VALUES = {"mu": [1.2] * 5, "beta": [0.8] * 5, "tau": [0.05] * 5, "rho": [0.2] * 5}
LEARNED = {name: {"init": x[0], "learn": "layer"} for name, x in VALUES.items()}


def hooked(**hooks):
    return type("Mine", (Apsm,), hooks)("16qam", 5, **VALUES)


def like(stock, kind, **more):
    return kind.from_schedule(replace(stock.schedule(), algorithm=kind.algorithm), **more)


@pytest.mark.parametrize("variant", ["l1", "plus", "plus-diagonal", "plus-gram"])
@pytest.mark.parametrize("tolerance", [None, 0.1])
def test_the_papers_perturbation_gives_the_stock_results(variant, tolerance):
    stock = random_detector(variant, tolerance=tolerance)
    mine = like(stock, Restated if variant == "l1" else RestatedPlus, tolerance=tolerance)
    assert (stock.backend_in_use(), mine.backend_in_use()) == ("native", "torch")
    y, h, noise_var, s = problem()
    h[0, :, 1] = 0  # an idle user
    results = []
    for each in (stock, mine):
        x = each.make_trainable().training_estimate(y[1:], h[1:], noise_var[1:], Stabilisers(1.5))
        gradients = torch.autograd.grad((x - s[1:]).abs().square().sum(), [*each.parameters()])
        with torch.no_grad():
            traced = list(each.trace(y[1:], h[1:], noise_var[1:]))
            results.append((each(y, h, noise_var), each.llr(y, h, noise_var), traced, gradients))
    torch.testing.assert_close(*results, atol=1e-5, rtol=1e-5)


def test_both_hooks_follow_a_plain_transcription():
    def perturb(self, x, layer):
        return layer.values["tau"] * torch.sin(3 * x + layer.number) + 0.3 * (x - layer.previous)

    def adapt(self, x, layer):
        return {"mu": 1 + 0.5 * x.cos(), "tau": 0.1, "rho": x.square().mean(-1)}

    y, h, noise_var, _ = (x.numpy() for x in problem(b=1, v=1))
    real = np.block([[h[0].real, -h[0].imag], [h[0].imag, h[0].real]])
    b, x, previous = np.concatenate([y[0, 0].real, y[0, 0].imag]), np.zeros(8), np.zeros(8)
    for n in range(5):
        z = x + 0.8 * (0.1 * np.sin(3 * x + n) + 0.3 * (x - previous))
        theta = max(((real @ z - b) ** 2).sum() - (x**2).mean() * 12 * noise_var.item(), 0)
        g = 2 * real.T @ (real @ z - b)
        step = (1 + 0.5 * np.cos(x)) * theta * g / (g @ g)
        previous, x = x, np.clip(z - step, -(0.9**0.5), 0.9**0.5)
    got = hooked(perturb=perturb, adapt=adapt)(y, h, noise_var)[0, 0]
    np.testing.assert_allclose(got, x[:4] + 1j * x[4:], atol=1e-10)


@pytest.mark.parametrize("perturbation", ["l2", "none"])
def test_a_hook_is_not_switched_off_by_the_stock_perturbation(perturbation):
    mine = Restated("16qam", 5, perturbation=perturbation, **VALUES)
    torch.testing.assert_close(mine(*problem()[:3]), Apsm("16qam", 5, **VALUES)(*problem()[:3]))
    kept = type("Mine", (Apsm,), {"adapt": lambda self, x, layer: None})
    pair = (kind("16qam", 5, perturbation=perturbation, **VALUES) for kind in (kept, Apsm))
    torch.testing.assert_close(*(each(*problem()[:3]) for each in pair))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(18))
def test_hostile_hooks_converge_with_extra_layers_also_after_saving(seed, tmp_path):
    variant, modulation = list(VARIANTS)[seed % 6], MODULATIONS[seed % 5]
    stock = random_detector(variant, modulation, seed=seed).schedule()
    kind = HostilePlus if variant.startswith("plus") else Hostile
    options = {**stock.options, "seed": seed // 2}
    unfold.save(kind(modulation, 6, **options, **stock.values), tmp_path / "short.json")
    longer = unfold.load(tmp_path / "short.json", extra_layers=320)
    unfold.save(longer, path := tmp_path / f"long.{['json', 'csv', 'npz', 'mat'][seed % 4]}")
    y, h, noise_var, _ = problem(modulation, snr_db=5 * seed % 35, seed=seed, double=seed % 4 < 2)
    for detector in (longer, unfold.load(path), unfold.load(path, extra_layers=5)):
        iterates = list(detector.layer_outputs(y, h, noise_var))
        moves = torch.stack([x.estimate for x in iterates]).diff(dim=0).abs().amax((1, 2, 3))
        assert moves[:5].max() > 0.1
        assert moves[-50:].sum() < 1e-6
        assert detector.llr(y, h, noise_var).isfinite().all()


def test_networks_for_each_layer_survive_extra_layers_and_either_precision(tmp_path):
    torch.manual_seed(0)
    detector, inputs = Networks("16qam", 5, **LEARNED), problem(double=False)[:3]
    unfold.save(detector, tmp_path / "a.json")
    unfold.save(unfold.load(tmp_path / "a.json", extra_layers=200), tmp_path / "b.json")
    path = list(unfold.load(tmp_path / "b.json").trace(*inputs))
    assert len(path) == 205
    torch.testing.assert_close(path[4], detector(*inputs))
    torch.testing.assert_close(path[-1], path[-20])
    wide = detector(*problem()[:3])
    torch.testing.assert_close(wide, path[4].to(wide), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("hook", "result", "words"),
    [
        ("perturb", lambda x: x[..., :1], r"shape \[6, 3, 1\] for v; it must return \[6, 3, 8\]"),
        ("perturb", lambda x: None, "NoneType"),
        ("perturb", lambda x: 1j * x, "complex128"),
        ("perturb", lambda x: x / x, "NaN for v in layer 0"),
        ("adapt", lambda x: x, "no dictionary"),
        ("adapt", lambda x: {"gamma": 1}, "gamma; .* mu, beta, tau, rho"),
        ("adapt", lambda x: {"rho": x}, r"shape \[6, 3, 8\] for rho"),
        ("adapt", lambda x: {"mu": x[0]}, r"shape \[3, 8\] for mu"),
        ("adapt", lambda x: {"beta": float("nan")}, "NaN for beta"),
    ],
)
def test_a_wrong_result_gets_an_error_that_names_the_hook(hook, result, words):
    detector = hooked(**{hook: lambda self, x, layer: result(x)})
    with pytest.raises(unfold.UnfoldError, match=rf"Mine\.{hook} returned .*{words}"):
        detector(*problem()[:3])


def test_a_nan_in_the_inputs_is_not_blamed_on_a_hook():
    y, h, noise_var, _ = problem()
    y[2, 1, 0] = torch.nan
    x = Restated("16qam", 5, **VALUES)(y, h, noise_var)
    assert x.isnan().any(-1).nonzero().tolist() == [[2, 1]]


@pytest.mark.parametrize("kind", [Wide, Networks])
@pytest.mark.parametrize("branches", [False, True])
@torch.no_grad()
def test_a_population_is_one_batch_unless_a_hook_branches_on_a_value(kind, branches):
    calls = []

    class Counting(kind):
        def perturb(self, x, layer):
            calls.append(branches and float(layer.values["tau"]))
            return super().perturb(x, layer)

    more = {"width": {"init": 0.1, "learn": "layer"}} if kind is Wide else {}
    detector, inputs = Counting("16qam", 5, **LEARNED, **more), problem(double=False)[:3]
    members = {name: 0.2 * torch.randn(3, 5) for name in detector.layer_parameters()}
    got = detector.population_estimate(members, *inputs)
    assert len(calls) == (15 if branches else 5)
    expected = Unfolded.population_estimate(detector, members, *inputs)
    torch.testing.assert_close(got, expected, atol=1e-4, rtol=0)
    assert (got[0] - got[1]).abs().max() > 0.01


@torch.no_grad()
def test_a_nan_in_one_member_names_the_hook():
    kind = type("Mine", (Apsm,), {"adapt": lambda self, x, y: {"mu": (y.values["mu"] - 1).sqrt()}})
    members = {"sequences.mu.offset": torch.tensor([[0.0] * 5, [-3.0] * 5])}
    with pytest.raises(unfold.UnfoldError, match=r"Mine\.adapt returned NaN for mu"):
        kind("16qam", 5, **LEARNED).population_estimate(members, *problem()[:3])


@pytest.mark.parametrize("name", ["iterate", "pertub", "perturbation_of", "parts"])
def test_a_step_that_apsm_lacks_gets_a_warning(name):
    with pytest.warns(UnfoldWarning, match=rf"Mine\.{name} is never called.*perturb or adapt"):
        hooked(**{name: lambda self, problem: None})


def test_a_helper_with_the_name_of_a_step_gets_no_warning():
    with warnings.catch_warnings(action="error"):
        hooked(iterate=lambda self: 0, perturb=lambda self, x, layer: self.iterate() * x, plot=id)


def test_a_released_variant_keeps_its_own_step():
    class Halved(Algorithm1):
        def __call__(self, x, previous, values):
            return super().__call__(x, previous, values) / 2

        def perturbation_of(self, x, tau, taper):
            return 0 * x

    class Own(layers.Variant):
        def step(self, problem):
            return Halved(self.constellation, problem, self.rho_unit)

    inputs, first = problem()[:3], {name: x[:1] for name, x in VALUES.items()}
    stock, mine = Apsm("16qam", 1, perturbation="none", **first), Apsm("16qam", 1, **first)
    mine.variant = Own(**vars(mine.variant))
    torch.testing.assert_close(mine(*inputs), stock(*inputs) / 2)
    table = mine.layer_table(inputs[2])
    torch.testing.assert_close(layers.estimate(mine.variant, table, *inputs), mine(*inputs))
