"""The kernel against the torch layers, with every instruction set that this machine runs."""

import logging

import numpy as np
import pytest
import torch
from problems import MODULATIONS, VARIANTS, problem, random_detector, ser

import unfold
from unfold.detectors.unfolded import Stabilisers
from unfold.native import library


def gradients(detector, y, h, noise_var, s, stabilisers):
    x = detector.training_estimate(y, h, noise_var, stabilisers)
    loss = ((x - s).abs().square().mean(-1) + 0.002).log().mean()
    return torch.cat(torch.autograd.grad(loss, list(detector.parameters())))


def pair(*arguments, **keywords):
    return [
        random_detector(*arguments, backend=backend, **keywords) for backend in ("native", "torch")
    ]


@pytest.mark.usefixtures("_instruction_set")
@pytest.mark.parametrize("seed", range(60))
def test_back_ends_agree_on_any_size(seed):
    rng = np.random.default_rng(seed)
    variant, modulation = list(VARIANTS)[seed % 6], MODULATIONS[seed % 5]
    sizes = {name: int(rng.choice([1, 2, 3, 5, 8, 16, 17, 33])) for name in "bvnk"}
    y, h, noise_var, s = problem(modulation, seed=seed, **sizes)
    native, plain = pair(variant, modulation, layers=5, learn=True, seed=seed)
    stabilisers = Stabilisers(signal_clip=[0, 1.5][seed // 6 % 2], taper=seed // 12 % 2 == 1)
    with torch.no_grad():
        for method in ("forward", "llr"):
            got, expected = (getattr(each, method)(y, h, noise_var) for each in (native, plain))
            torch.testing.assert_close(got, expected, atol=1e-7, rtol=1e-7)
    got, expected = (
        gradients(each.double(), y, h, noise_var, s, stabilisers) for each in (native, plain)
    )
    torch.testing.assert_close(got, expected, atol=1e-6, rtol=1e-6)


@pytest.mark.usefixtures("_instruction_set")
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("v", "k"), [(1, 16), (16, 16), (7, 5)])
def test_back_ends_agree_in_float32_over_a_few_layers(variant, v, k):
    data = problem(b=9, v=v, n=64, k=k, double=False)
    native, plain = pair(variant, layers=4, learn=True)
    with torch.no_grad():
        assert (native(*data[:3]) - plain(*data[:3])).abs().quantile(0.95) < 1e-4
        assert (native.llr(*data[:3]) - plain.llr(*data[:3])).abs().quantile(0.95) < 1e-2
    got, expected = (gradients(each, *data, Stabilisers()) for each in (native, plain))
    assert (got - expected).norm() < 0.02 * expected.norm()


@pytest.mark.usefixtures("_instruction_set")
def test_back_ends_agree_in_error_rate_at_full_depth():
    data = problem(b=150, v=16, n=64, k=16, snr_db=9, double=False)
    native, plain = (
        ser(unfold.detector("apsm_l1", backend=each), *data) for each in ("native", "torch")
    )
    assert native == pytest.approx(plain, rel=0.05)


@pytest.mark.usefixtures("_instruction_set")
def test_results_do_not_depend_on_the_number_of_threads():
    data, detector = (
        problem(b=37, v=5, double=False),
        random_detector(layers=60, learn=True, backend="native"),
    )
    x_grad, outcomes = data[3], []
    for threads in (1, 2, 5):
        torch.set_num_threads(threads)
        x = detector.training_estimate(*data[:3], Stabilisers())
        outcomes.append((x, *torch.autograd.grad(x, list(detector.parameters()), x_grad)))
    torch.set_num_threads(1)
    torch.testing.assert_close(outcomes[1:], outcomes[:1] * 2, atol=0, rtol=0)


def test_strided_and_conjugated_views_give_the_same_result():
    y, h, noise_var, _ = problem()
    views = (
        y.repeat_interleave(2, -1)[..., ::2],
        h.mH.contiguous().mH,
        noise_var.repeat_interleave(2)[::2],
    )
    assert views[1].is_conj()
    detector = random_detector(backend="native")
    assert torch.equal(detector(*views), detector(y, h, noise_var))


def test_a_population_is_its_members():
    native, plain = pair("plus-diagonal", learn=True)
    torch.manual_seed(0)
    stack = {name: value + 0.1 * torch.randn(3, 6) for name, value in native.named_parameters()}
    with torch.no_grad():
        got, expected = (
            each.population_estimate(stack, *problem()[:3]) for each in (native, plain)
        )
    torch.testing.assert_close(got, expected, atol=1e-4, rtol=0)


def test_second_derivatives_go_to_the_torch_layers():
    second = []
    for detector in pair(learn=True):
        parameters = list(detector.parameters())
        first = torch.autograd.grad(
            detector(*problem()[:3]).real.square().sum(), parameters, create_graph=True
        )
        second.append(torch.autograd.grad(torch.cat(first).square().sum(), parameters))
    torch.testing.assert_close(*second, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("variant", ["l1", "plus-diagonal"])
def test_a_nan_spoils_its_own_vector_and_no_other(variant):
    y, h, noise_var, _ = problem(double=False)
    y[2, 1, 0] = torch.nan
    for detector in pair(variant):
        assert detector(y, h, noise_var).isnan().any(-1).nonzero().tolist() == [[2, 1]]


def test_without_the_kernel_auto_says_so_once_and_native_fails(monkeypatch):
    monkeypatch.setattr(library, "instruction_sets", tuple)
    monkeypatch.setattr(library, "_library", lambda: None)
    said = []
    monkeypatch.setattr(
        logging.getLogger(library.__name__), "warning", lambda text, *_: said.append(text)
    )
    library._announce_fallback.cache_clear()
    assert [unfold.detector("apsm").backend for _ in range(2)] == ["torch", "torch"]
    assert "".join(said).count("slower torch back end") == 1
    with pytest.raises(unfold.UnfoldError, match="compiler"):
        unfold.detector("apsm", backend="native")
