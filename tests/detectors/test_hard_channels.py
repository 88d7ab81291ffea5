"""Channels far from the usual ones: similar users, unequal powers, few antennas, high SNR."""

import functools
import warnings

import numpy as np
import pytest
import torch
from problems import MODULATIONS, information, problem, ser

import unfold
from unfold.errors import UnfoldWarning
from unfold.export.reading import shipped

pytestmark = pytest.mark.filterwarnings("ignore:With more users than antennas")


@functools.cache
def build(name, modulation="16qam", backend="auto"):
    kind = unfold.load if name in shipped() else unfold.detector
    return kind(name, modulation=modulation, backend=backend)


def with_gains(data, gains):
    y, h, noise_var, s = data
    return y + s @ (h * gains - h).mT, h * gains, noise_var, s


@pytest.mark.parametrize("seed", range(60))
def test_no_detector_for_any_system_falls_below_lmmse(seed):
    rng, modulation = np.random.default_rng(seed), MODULATIONS[seed % 5]
    k = int(rng.choice([2, 2, 3, 4, 8, 16]))
    sizes = {"b": 1600 // k, "v": 4, "k": k, "n": max(1, int(k * rng.choice([0.5, 1, 2, 8])))}
    correlation = rng.choice([0, 0.9, 0.99, 0.999, 0.9999])
    snr_db = rng.uniform(-5, 45)
    data = problem(
        modulation, **sizes, snr_db=snr_db, seed=seed, correlation=correlation, double=False
    )
    gains = 10 ** (rng.choice([0, 10, 30]) * rng.uniform(-0.5, 0.5, k) / 20)
    data = with_gains(data, torch.tensor(gains).float())
    least, exact = information(build("lmmse", modulation), *data) - 0.01, build("ml", modulation)
    most = information(exact, *data) + 0.005 if k * exact.constellation.bits <= 12 else 1
    for name in ("guided", "soft", "soft-fast", "search", "kbest", "ep"):
        assert least < information(build(name, modulation), *data) <= most, name


@pytest.mark.parametrize(
    ("name", "modulation", "snr_db", "correlation", "share"),
    [
        ("search", "16qam", 15, 0.999, 0),
        ("kbest", "16qam", 15, 0.999, 0),
        ("search", "256qam", 20, 0.8, 0.8),
        ("kbest", "256qam", 20, 0.8, 0.6),
        ("guided", "16qam", 15, 0.999, 0),
        ("guided", "256qam", 20, 0.8, 0.6),
    ],
)
def test_two_users_gain_on_lmmse_as_enumeration_does(name, modulation, snr_db, correlation, share):
    n = 16
    data = problem(modulation, b=500, v=2, n=n, k=2, snr_db=snr_db, correlation=correlation)
    linear, ours = (information(build(x, modulation), *data) for x in ("lmmse", name))
    assert ours - (exact := enumerated(modulation, n, snr_db, correlation)) < 0.005
    assert ours - linear > share * (exact - linear)


@functools.cache
def enumerated(modulation, n, snr_db, correlation):
    data = problem(modulation, b=500, v=2, n=n, k=2, snr_db=snr_db, correlation=correlation)
    return information(build("ml", modulation), *data)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    "name", ["zf", "lmmse", "sic", "ep", "kbest", "search", "soft", "guided", "oamp"]
)
@pytest.mark.parametrize("case", ["one strong user", "K > N"])
def test_single_precision_is_as_good_as_double(case, name, backend):
    if case == "K > N":
        data = problem(b=10, v=2, n=8, k=10, snr_db=48, double=False)
    else:
        data = problem(b=20, v=4, n=16, k=4, snr_db=14, double=False)
        data = with_gains(data, torch.tensor([3162.0, 1, 1, 1]))
    wide = [x.to(torch.promote_types(x.dtype, torch.float64)) for x in data]
    detector = build(name, backend=backend)
    assert detector(*data[:3]).dtype == torch.complex64
    assert detector.llr(*data[:3]).dtype == torch.float32
    assert ser(detector, *data) <= ser(detector, *wide) + 0.005
    assert information(detector, *data) > information(detector, *wide) - 0.005


@pytest.mark.parametrize(("jammer_db", "dtype"), [(60, torch.complex64), (90, torch.complex128)])
@pytest.mark.filterwarnings("ignore:A noise covariance is singular")
def test_a_jammer_is_whitened(jammer_db, dtype):
    y, h, noise_var, s = problem(b=30, v=4, n=16, k=4, snr_db=20, double=False)
    jammer = problem(b=30, n=16, k=1, seed=1)[1] * 4 * 10 ** (jammer_db / 20)
    jammer = jammer * noise_var[:, None, None].sqrt()
    cov = jammer @ jammer.mH + noise_var[:, None, None] * torch.eye(16)
    x = build("lmmse")(y + jammer.mT.to(y), h, noise_cov=cov.to(dtype))
    assert not build("lmmse").constellation.wrong(x, s).any()


def test_a_covariance_that_rounding_has_spoilt_is_warned_of():
    y, h, _, _ = problem(n=16, double=False)
    jammer = problem(n=16, k=1, seed=1, double=False)[1] * 1e5
    with pytest.warns(UnfoldWarning, match="complex128"):
        assert build("lmmse")(y, h, noise_cov=jammer @ jammer.mH + torch.eye(16)).isfinite().all()


def test_search_warns_of_too_few_antennas_and_of_a_noise_var_that_is_too_high():
    with pytest.warns(UnfoldWarning, match="more users than antennas.*use ml"):
        build("search")(*problem(n=4, k=8, snr_db=40)[:3])
    y, h, noise_var, _ = problem(b=20, v=4, n=32, k=8)
    with pytest.warns(UnfoldWarning, match="below noise_var"):
        build("search")(y, h, 10 * noise_var)


@pytest.mark.parametrize("as_matrix", [False, True])
@pytest.mark.parametrize("name", ["lmmse", "soft", "kbest"])
@pytest.mark.parametrize(("sample", "variance"), [(torch.nan, torch.inf), (0, 0)])
def test_a_dead_antenna_is_left_out(name, as_matrix, sample, variance):
    y, h, noise_var, _ = problem()
    variances = noise_var[:, None] * torch.linspace(1, 3, 12)
    cov = (
        (variances.diag_embed() + 0.3 * noise_var[:, None, None]).to(h) if as_matrix else variances
    )
    expected = build(name).llr(
        y[..., 1:], h[:, 1:], noise_cov=cov[:, 1:, 1:] if as_matrix else cov[:, 1:]
    )
    y[..., 0] = h[:, 0] = sample
    (cov.diagonal(dim1=1, dim2=2) if as_matrix else cov)[:, 0] = variance
    torch.testing.assert_close(build(name).llr(y, h, noise_cov=cov), expected)


def test_a_covariance_of_too_few_samples_is_told_to_add_the_thermal_noise():
    y, h, _, _ = problem(n=16, double=False)
    samples = problem(n=16, k=12, seed=1)[1]
    cov = samples @ samples.mH
    with pytest.warns(UnfoldWarning, match=r"singular.*add the thermal noise[^;]*$"):
        build("lmmse")(y, h, noise_cov=cov.to(h))
    for each in cov:
        with pytest.raises(unfold.UnfoldError, match=r"thermal noise.*fewer samples"):
            build("lmmse")(y, h, noise_cov=each)
    assert build("lmmse")(y, h, noise_cov=cov + 0.01 * torch.eye(16)).isfinite().all()


def test_3gpps_bpsk_is_warned_of_and_the_recipe_gives_its_bits():
    y, h, noise_var, s = problem("bpsk", b=40, v=2, n=4, k=4, snr_db=30)
    turn, bits = (1 + 1j) / 2**0.5, s.real[..., None] < 0  # TS 38.211, 5.1.2
    with pytest.warns(UnfoldWarning, match=r"pass h · \(1 \+ j\)/√2"):
        unfold.load("kbest", modulation="bpsk").llr(y * turn, h, noise_var)
    with warnings.catch_warnings(action="error"):
        llr = unfold.load("kbest", modulation="bpsk").llr(y * turn, h * turn, noise_var)
    assert torch.equal(llr > 0, bits)


@pytest.mark.usefixtures("_instruction_set")
@pytest.mark.parametrize(
    "name",
    ["soft", "soft-fast", "soft-inverse-free", "sic", "kbest", "guided", "search", "ep", "lmmse"],
)
@pytest.mark.parametrize(
    ("modulation", "users"), [("16qam", 9), ("bpsk", 2), ("bpsk", 13), ("64qam", 3)]
)
@pytest.mark.filterwarnings("ignore:These users interfere")
def test_a_nan_leaves_nothing_behind_for_later_vectors(name, modulation, users):
    detector = unfold.load(name, modulation=modulation)
    *inputs, s = problem(modulation, b=10, v=3, n=2 * users, k=users, double=False)
    prior = torch.randn(*s.shape, detector.constellation.bits, generator=torch.Generator())
    for more in ({}, {"prior": prior}) if detector.takes_prior else ({},):
        clean = detector.llr(*inputs, **more).flatten(0, 1)
        for n, spoilt in enumerate((1, 3, 3)):
            given = [x.clone() for x in inputs]
            given[n].view(-1)[0] = torch.nan
            llr = detector.llr(*given, **more).flatten(0, 1)
            assert llr[:spoilt].isnan().all()
            assert torch.equal(llr[spoilt:], clean[spoilt:])


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize("name", ["sic", "kbest", "guided"])
@pytest.mark.parametrize(
    ("modulation", "n", "k"), [("16qam", 6, 8), ("256qam", 3, 4), ("bpsk", 2, 8), ("qpsk", 19, 20)]
)
@pytest.mark.parametrize("double", [False, True])
def test_more_users_than_antennas_need_no_noise(name, backend, modulation, n, k, double):
    _, h, _, s = problem(modulation, b=40, v=1, n=n, k=k, double=double)
    detector, y = unfold.load(name, backend=backend, modulation=modulation), 1e-3 * s @ h.mT
    bits, rates = detector.constellation.to_bits(s), []
    for noise_var in (1e-13, 1e-15, 1e-18, 0):
        x, llr = detector(y, 1e-3 * h, noise_var), detector.llr(y, 1e-3 * h, noise_var)
        assert llr.isfinite().all()
        wrong = detector.constellation.wrong(x, s), (llr > 0) != bits
        rates.append(torch.stack([each.float().mean() for each in wrong]))
    assert (torch.stack(rates[1:]) <= rates[0] + 0.01).all()
    assert name == "sic" or rates[-1].max() < 0.01


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_a_weak_user_is_not_drowned_in_the_noise_that_a_singular_channel_gets(backend):
    _, h, _, s = problem(n=8, k=6)
    h = h * torch.tensor([1, 1, 1, 1, 1, 1e-5])
    detector = unfold.load("sic", backend=backend)
    assert not detector.constellation.wrong(detector(s @ h.mT, h, 0), s).any()
