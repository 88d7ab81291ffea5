"""The APSM detectors in both back ends, against plain transcriptions and at their edges."""

from functools import partial

import numpy as np
import pytest
import reference
import torch
from problems import MODULATIONS, VARIANTS, problem, random_detector, ser

import unfold
from unfold.detectors.apsm.continuation import continued
from unfold.detectors.unfolded import Stabilisers
from unfold.export.document import to_document
from unfold.export.reading import build

pytestmark = pytest.mark.parametrize("backend", ["torch", "native"])


@pytest.mark.parametrize("modulation", MODULATIONS)
@pytest.mark.parametrize("variant", VARIANTS)
def test_layers_follow_the_transcription(variant, modulation, backend):
    detector = random_detector(variant, modulation, backend=backend)
    file, inputs = to_document(detector.schedule()), problem(modulation)[:3]
    if variant.startswith("plus"):
        expected = reference.each_vector(partial(reference.apsm_plus, file), *inputs)
    else:
        iterates = reference.each_vector(partial(reference.algorithm_1, file), *inputs)
        np.testing.assert_allclose(
            torch.stack(list(detector.trace(*inputs)), 2), iterates, atol=1e-9
        )
        expected = iterates[:, :, -1]
    np.testing.assert_allclose(detector(*inputs), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "perturbation", "beta"),
    [
        ("apsm", "none", [0] * 10),
        ("apsm_l1", "l1", [0.9999] * 10),
        ("apsm_l2", "l2", 0.9 ** np.arange(10)),
    ],
)
def test_untrained_detectors_have_the_papers_values(name, perturbation, beta, backend):
    file = {
        "modulation": "16qam",
        "rho_unit": "absolute",
        "perturbation": perturbation,
        "beta": beta,
    }
    file |= {"mu": [0.7] * 10, "tau": [0.005] * 10, "rho": 5e-5 * 1.06 ** np.arange(10)}
    inputs = problem()[:3]
    expected = reference.each_vector(partial(reference.algorithm_1, file), *inputs)[:, :, -1]
    np.testing.assert_allclose(
        unfold.detector(name, layers=10, backend=backend)(*inputs), expected, atol=1e-8
    )


@pytest.mark.parametrize("variant", VARIANTS)
def test_gradcheck(variant, backend):
    detector = random_detector(variant, layers=4, learn=True, backend=backend).double()
    y, h, noise_var, _ = problem(b=2, v=2, n=5, k=2)
    names, values = zip(*detector.named_parameters(), strict=True)

    def run(y, h, noise_var, *values):
        return torch.func.functional_call(
            detector, dict(zip(names, values, strict=True)), (y, h, noise_var)
        )

    assert torch.autograd.gradcheck(partial(run, y, h, noise_var), values)
    inputs = [x.clone().requires_grad_() for x in (y, h, noise_var)]
    assert torch.autograd.gradcheck(run, (*inputs, *values), fast_mode=True)


def degenerate(case, double):
    y, h, noise_var, s = problem(n=4 if case == "K > N" else 12, k=6, double=double)
    if case == "rank one":
        h = h[:, :, :1].expand_as(h)
    if case == "h = 0":
        h = 0 * h
    y = {"no noise": s @ h.mT, "y = 0": 0 * y}.get(case, y)
    return y, h, noise_var * {"no noise": 0, "theta = 0": 1e6}.get(case, 1), s


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("variant", ["l1", "l2", "plus-diagonal", "plus-gram"])
@pytest.mark.parametrize("case", ["theta = 0", "h = 0", "y = 0", "no noise", "rank one", "K > N"])
def test_values_and_gradients_stay_finite(case, variant, double, backend):
    y, h, noise_var, s = degenerate(case, double)
    detector = random_detector(variant, layers=50, learn=True, backend=backend)
    for x in (
        detector(y, h, noise_var),
        detector.training_estimate(y, h, noise_var, Stabilisers()),
    ):
        grads = torch.autograd.grad((x - s).abs().square().sum(), list(detector.parameters()))
        assert x.isfinite().all()
        assert torch.cat(grads).isfinite().all()
    assert detector.llr(y, h, noise_var).isfinite().all()


@pytest.mark.parametrize("snr_db", [40, 400])
@pytest.mark.parametrize("modulation", ["16qam", "256qam"])
def test_float32_makes_no_errors_at_high_snr(snr_db, modulation, backend):
    data = problem(modulation, b=40, v=8, n=64, k=16, snr_db=snr_db, double=False)
    values = {"mu": [1.0] * 200, "beta": [1.0] * 200, "tau": [0.001] * 200, "rho": [1.0] * 200}
    assert ser(random_detector("l1", modulation, 200, backend=backend, **values), *data) == 0


@pytest.mark.parametrize("gain", [1e-6, 1e-12, 1e6])
def test_the_error_rate_does_not_depend_on_the_gain(gain, backend):
    y, h, noise_var, s = problem(b=300, v=8, n=32, k=8, snr_db=10, double=False)
    detector = random_detector(layers=30, backend=backend)
    scaled = ser(detector, gain * y, gain * h, gain**2 * noise_var, s)
    assert scaled == pytest.approx(ser(detector, y, h, noise_var, s), rel=0.1)


def test_the_stopping_rule_returns_the_first_iterate_that_barely_moved(backend):
    inputs = problem(b=5, v=3)[:3]
    path = torch.stack(list(unfold.detector("apsm", layers=400, backend=backend).trace(*inputs)))
    first = ((path.diff(dim=0).norm(dim=-1) <= 0.02).int().argmax(0) + 1)[None, ..., None]
    assert first.min() < first.max()
    stopped = unfold.detector("apsm", layers=400, backend=backend, tolerance=0.02)(*inputs)
    torch.testing.assert_close(stopped, path.take_along_dim(first, 0)[0])


@pytest.mark.parametrize("variant", ["l1", "l2", "plus"])
def test_the_continuation_converges_on_ill_conditioned_channels(variant, backend):
    y, h, noise_var, _ = problem(b=30, n=16, k=8, snr_db=25, correlation=0.999)
    assert torch.linalg.cond(h).min() > 100
    learned = random_detector(variant, layers=20).schedule()
    longer = continued(learned, 300)
    assert longer.values["mu"][:20] == learned.values["mu"]
    assert sum(longer.values["beta"][20:]) <= 9
    path = torch.stack(list(build(longer, backend).trace(y, h, noise_var)))
    moves = path.diff(dim=0).norm(dim=-1).amax((1, 2))
    assert moves[18] > 1e-3
    assert moves[-50:].sum() < 1e-9
    residual = (path[-1] @ h.mT - y).abs().square().sum(-1)
    assert (residual <= longer.values["rho"][80] * 16 * noise_var[:, None]).all()


def test_max_log_llrs_are_exact_for_a_single_entry(backend):
    y, h, noise_var, _ = problem("bpsk", k=1, snr_db=-5)
    llr = random_detector("l1", "bpsk", backend=backend).max_log_llrs(y, h, noise_var)
    torch.testing.assert_close(llr[..., 0], -4 * (y @ h.conj()).real / noise_var[:, None, None])


def test_another_device_keeps_everything_on_it(backend):
    inputs = [x.to("meta") for x in problem(double=False)[:3]]
    x = random_detector("plus-gram", learn=True, backend=backend).to("meta")(*inputs)
    assert (x.device.type, x.shape) == ("meta", (6, 3, 4))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("variant", ["l1", "plus-gram"])
def test_torch_compile_sees_one_graph(variant, backend):
    torch.compiler.reset()
    detector, inputs = (
        random_detector(variant, layers=2, learn=True, backend=backend),
        problem()[:3],
    )
    torch.testing.assert_close(
        torch.compile(detector, fullgraph=True, backend="eager")(*inputs), detector(*inputs)
    )
    stabilised = partial(detector.training_estimate, stabilisers=Stabilisers())
    torch.testing.assert_close(
        torch.compile(stabilised, fullgraph=True, backend="eager")(*inputs), stabilised(*inputs)
    )
