"""The same edge cases and ways of calling, for every detector."""

import warnings

import numpy as np
import pytest
import torch
from problems import problem

import unfold
from unfold.detectors.catalogue import DETECTORS
from unfold.errors import UnfoldWarning
from unfold.native import library

SHIPPED = [
    "guided",
    "soft",
    "soft-fast",
    "soft-inverse-free",
    "search",
    "uma-16qam-stop",
    "uma-16qam-fast",
]
SHIPPED += ["uma-16qam-oampnet", "uma-16qam-mmnet"]
COMPILED = ["apsm_l1", "lmmse", "zf", "sic", "ep", "kbest", "ml", *SHIPPED[:6]]
every = pytest.mark.parametrize(
    ("name", "backend"),
    [*((name, "auto") for name in (*DETECTORS, *SHIPPED)), *((name, "torch") for name in COMPILED)],
)


def build(name, backend="auto"):
    return (unfold.load if name in SHIPPED else unfold.detector)(name, backend=backend)


def unit_problem(snr_db, b=8, v=4, n=48, k=3, double=False):
    y, h, noise_var, s = problem(b=b, v=v, n=n, k=k, snr_db=snr_db, double=double)
    unit = h / h.norm(dim=1, keepdim=True)
    return y + s @ (unit - h).mT, unit, noise_var, s


@every
@pytest.mark.parametrize("snr_db", [60, 1000])
def test_no_noise_gives_no_errors(name, backend, snr_db):
    # MMNet-iid's step lengths are those of UMa at 13 to 19 dB; it has a floor there.
    sizes = {"k": 1} if "mmnet" in name else {"k": 3} if name == "ml" else {"n": 64, "k": 16}
    y, h, noise_var, s = unit_problem(snr_db, **sizes)
    detector = build(name, backend)
    assert not detector.constellation.wrong(detector(y, h, noise_var), s).any()
    assert torch.equal(detector.llr(y, h, noise_var) > 0, detector.constellation.to_bits(s))


@every
def test_an_absent_user_has_no_llrs_and_harms_nobody(name, backend):
    y, h, noise_var, s = unit_problem(12)
    y, h = y - s[..., 1:2] * h[:, None, :, 1], h * torch.tensor([1, 0, 1])
    detector = build(name, backend)
    llr = detector.llr(y, h, noise_var)
    assert llr[:, :, 1].abs().max() < 0.01
    assert llr.isfinite().all()
    assert detector(y, h, noise_var).isfinite().all()
    assert torch.equal(llr[:, :, ::2] > 0, detector.constellation.to_bits(s)[:, :, ::2])


@every
@pytest.mark.filterwarnings("ignore:The .* gradient for y or h")
def test_gradients_for_the_channel_are_finite(name, backend):
    y, h, noise_var, _ = unit_problem(3, b=2, v=2)
    detector, h = build(name, backend), h.requires_grad_()
    outputs = [detector(y, h, noise_var).real, detector.llr(y, h, noise_var)]
    assert outputs[1].requires_grad
    for out in (each for each in outputs if each.requires_grad):
        assert torch.autograd.grad(out.sum(), h)[0].isfinite().all()


def test_oamps_gradient_is_the_finite_difference():
    y, h, noise_var, _ = problem(b=2, v=2, n=5, k=3, snr_db=10)
    detector = unfold.detector("oamp", layers=3)
    assert torch.autograd.gradcheck(lambda h: detector(y, h, noise_var), h.requires_grad_())


@every
def test_a_gain_changes_nothing_or_is_warned_of(name, backend):
    y, h, noise_var, s = unit_problem(1, b=20, v=8)
    detector = build(name, backend)
    errors = detector.constellation.wrong(detector(y, h, noise_var), s).sum().item()
    with warnings.catch_warnings(record=True, action="always", category=UnfoldWarning) as said:
        x = detector(1e-6 * y, 1e-6 * h, 1e-12 * noise_var)
    assert errors > 10
    if name in ("apsm", "apsm_l1", "apsm_l2"):
        assert "unit norm" in str(said[0].message)
    else:
        assert detector.constellation.wrong(x, s).sum().item() == pytest.approx(errors, rel=0.15)


@every
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_vector_that_is_not_finite_spoils_no_other(name, backend, bad):
    y, h, noise_var, _ = unit_problem(10, b=4, v=3)
    detector = build(name, backend)
    clean = detector(y, h, noise_var)
    y[2, 1, 0], h[1, 0, 0] = bad, torch.nan
    x = detector(y, h, noise_var)
    has_nan = ~x.isfinite().all(-1)
    assert has_nan.nonzero().tolist() == [[1, 0], [1, 1], [1, 2], [2, 1]]
    torch.testing.assert_close(x[~has_nan], clean[~has_nan], atol=1e-4, rtol=0)


@every
def test_a_noise_var_that_is_nan_spoils_only_its_own_vectors(name, backend):
    y, h, noise_var, _ = unit_problem(10, b=4, v=3)
    detector, noise_var[2] = build(name, backend), torch.nan
    for out in (detector(y, h, noise_var), detector.llr(y, h, noise_var)):
        assert out.isfinite().flatten(1).all(1).tolist() == [True, True, False, True]


@every
@pytest.mark.filterwarnings("ignore:The .* gradient for y or h")
def test_autocast_changes_nothing(name, backend):
    y, h, noise_var, _ = unit_problem(3, b=2, v=2)
    detector, h = build(name, backend), h.requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        inside = detector(y, h, noise_var), detector.llr(y, h, noise_var)
    assert torch.equal(inside[0], detector(y, h, noise_var))
    assert torch.equal(inside[1], detector.llr(y, h, noise_var))


def test_the_noise_adds_no_axes_and_may_run_along_the_vectors():
    (y, h, noise_var, _), detector = problem(b=5, v=5), build("lmmse")
    expected = detector(y[:, 0], h, noise_var)
    for noise in (noise_var[:, None], noise_var[:, None, None], noise_var[None]):
        torch.testing.assert_close(detector(y[:, 0], h, noise), expected)
    cov = noise_var[:, None, None].expand(5, 1, 12)
    torch.testing.assert_close(detector(y[:, 0], h, noise_cov=cov), expected)
    one_by_one = [detector(y[0, n], h[0], noise_var[n]) for n in range(5)]
    torch.testing.assert_close(detector(y[0], h[0], noise_var), torch.stack(one_by_one))
    with pytest.raises(unfold.UnfoldError, match=r"broadcast to \[5\]"):
        detector(y[:, 0], h, torch.ones(5, 5))
    with pytest.warns(UnfoldWarning, match="one for each vector.*noise_cov"):
        detector(y.flatten(0, 1)[:12], h[0], torch.ones(12))


@pytest.mark.parametrize("given", [np.array([1, -1]), torch.ones(4), [1, -1], 16])
def test_a_modulation_that_is_no_name_is_refused(given):
    for make in (unfold.load, unfold.detector):
        with pytest.raises(unfold.UnfoldError, match="not a name"):
            make("search" if make is unfold.load else "ep", modulation=given)


def test_everything_runs_without_a_compiler(monkeypatch):
    monkeypatch.setattr(library, "instruction_sets", tuple)
    monkeypatch.setattr(torch._inductor.config.cpp, "cxx", (None, "/nonexistent"))
    y, h, noise_var, s = unit_problem(12, b=2, v=2)
    for name in (*DETECTORS, *SHIPPED[:6]):
        detector = build(name)
        assert torch.equal(detector.llr(y, h, noise_var) > 0, detector.constellation.to_bits(s))
    with pytest.raises(unfold.UnfoldError, match=r"native back end.*use kbest"):
        build("ml").check_size(64, 16)


@pytest.mark.parametrize("seed", range(40))
def test_leading_axes_broadcast_as_in_numpy(seed, monkeypatch):
    rng, detector = np.random.default_rng(seed), build("lmmse")
    lead = rng.choice([0, 2, 3, 4], rng.choice([0, 1, 3, 4]), p=[0.05, 0.35, 0.3, 0.3])
    y_lead, h_lead = (np.where(rng.random(len(lead)) < 0.6, lead, 1) for _ in range(2))
    y, h = (rng.normal(size=(*x, 2)).view(complex)[..., 0] for x in ((*y_lead, 5), (*h_lead, 5, 2)))
    noise_var = rng.uniform(0.1, 1, h_lead)
    reduced, estimate = [], detector.estimate
    monkeypatch.setattr(detector, "estimate", lambda *x: reduced.append(len(x[1])) or estimate(*x))
    x = detector(y, h, noise_var)
    w = np.linalg.solve(h.conj().mT @ h + noise_var[..., None, None] * np.eye(2), h.conj().mT)
    expected = (w @ y[..., None])[..., 0] / np.diagonal(w @ h, 0, -2, -1)
    assert isinstance(x, np.ndarray)
    assert detector.llr(y, h, noise_var).shape == (*expected.shape, 4)
    np.testing.assert_allclose(x, expected, atol=1e-9, strict=True)
    assert reduced == [h_lead.prod()] * bool(expected.size)


def test_one_channel_serves_many_vectors_in_any_kind_of_array():
    y, h, noise_var, _ = problem(b=1, v=7)
    detector = build("ep")
    expected, y, h, noise_var = detector(y, h, noise_var)[0], y[0], h[0], noise_var.item()
    torch.testing.assert_close(detector(y, h, noise_var), expected)
    torch.testing.assert_close(detector(y[3], h, noise_var), expected[3])
    backwards, repeated = y.numpy()[::-1].astype(">c16"), np.broadcast_to(h.numpy(), (7, 12, 4))
    np.testing.assert_allclose(detector(backwards, repeated, np.float32(noise_var))[::-1], expected)


@pytest.mark.parametrize("kind", ["variances", "shared variances", "matrices", "shared matrix"])
def test_noise_cov_is_whitened(kind):
    y, h, _, _ = problem(b=3, v=2, n=6, k=2)
    root = problem(b=3, n=6, k=6, seed=1)[1]
    cov = root @ root.mH + 0.1 * torch.eye(6)
    cov = cov[0] if "shared" in kind else cov
    given = cov.diagonal(dim1=-2, dim2=-1).real if "variances" in kind else cov
    cov = given.diag_embed().to(h) if "variances" in kind else cov
    w = h.mH @ torch.linalg.inv(h @ h.mH + cov)
    expected = y @ w.mT / (w @ h).diagonal(dim1=1, dim2=2)[:, None]
    torch.testing.assert_close(build("lmmse")(y, h, noise_cov=given), expected)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({}, "either noise_var"),
        ({"noise_var": 1, "noise_cov": np.ones(12)}, "either noise_var"),
        ({"noise_var": np.ones(12)}, "one for each channel.*noise_cov"),
        ({"noise_cov": np.ones(5)}, r"\[..., 12\] variances"),
        ({"noise_cov": np.zeros(12)}, "positive definite"),
        ({"noise_cov": np.ones((12, 12))}, "positive definite"),
        ({"noise_cov": np.tri(12) + 20 * np.eye(12)}, "Hermitian"),
        ({"noise_var": "high"}, "noise_var"),
    ],
)
def test_unclear_noise_is_refused(noise, message):
    with pytest.raises(unfold.UnfoldError, match=message):
        build("lmmse")(*problem()[:2], **noise)


@pytest.mark.parametrize(
    ("given", "name"), [("QAM16", "16qam"), ("64-QAM", "64qam"), ("4qam", "qpsk"), ("BPSK", "bpsk")]
)
def test_modulations_have_several_spellings(given, name):
    assert unfold.load("search", modulation=given).constellation.name == name


@every
def test_the_default_precision_changes_nothing(name, backend):
    inputs, detector = unit_problem(12, b=2, v=2)[:3], build(name, backend)
    expected = detector.constellation.to_bits(detector(*inputs))
    torch.set_default_dtype(torch.float64)
    try:
        detector = build(name, backend)
        x, llr = detector(*inputs), detector.llr(*inputs)
    finally:
        torch.set_default_dtype(torch.float32)
    assert (x.dtype, llr.dtype) == (torch.complex64, torch.float32)
    assert torch.equal(llr > 0, expected)
