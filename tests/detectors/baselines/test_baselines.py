import itertools
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import reference
import torch
from problems import MODULATIONS, problem, ser
from scipy.optimize import lsq_linear
from sionna.phy.mimo import LinearDetector, lmmse_equalizer

import unfold
from unfold.detectors.catalogue import DETECTORS
from unfold.detectors.learned.mmnet_iid import MmnetIid
from unfold.detectors.learned.oampnet import OampNet


@pytest.mark.parametrize("modulation", MODULATIONS)
@pytest.mark.parametrize("name", DETECTORS)
def test_every_detector_is_right_at_high_snr_with_path_loss(name, modulation):
    y, h, noise_var, s = problem(modulation, b=3, v=2, n=48, k=2, snr_db=35, double=False)
    h = h / h.norm(dim=1, keepdim=True)
    gain = 1 if name.startswith("apsm") else 1e-9  # the paper's ρ is absolute
    y, h, noise_var = gain * (s @ h.mT + 0.003 * y), gain * h, gain**2 * 1e-4
    detector = unfold.detector(name, modulation, **{"layers": 30} if name == "lama" else {})
    bits = detector.constellation.to_bits(s)
    assert torch.equal(detector.constellation.to_bits(detector(y, h, noise_var)), bits)
    assert torch.equal(detector.llr(y, h, noise_var) > 0, bits)
    assert detector(y[:, 0], h, noise_var).shape == (3, 2)
    assert detector.llr(y[:, 0], h, noise_var).shape == bits[:, 0].shape
    assert detector(y[:0], h[:0], noise_var).shape == (0, 2, 2)


@pytest.mark.parametrize("name", sorted(DETECTORS.keys() - {"sionna_kbest"}))
def test_every_detector_is_finite_with_more_users_than_antennas_and_no_noise(name):
    _, h, _, s = problem("qpsk", n=3, k=5, double=False)
    detector = unfold.detector(name, "qpsk")
    assert detector(s @ h.mT, h, 0.0).isfinite().all()
    assert not detector.llr(s @ h.mT, h, 0.0).isnan().any()


def test_lmmse_and_its_llrs_are_sionnas():
    y, h, noise_var, _ = problem(v=1, snr_db=8)
    y, s = y[:, 0], noise_var[:, None, None] * torch.eye(12, dtype=h.dtype)
    ours = unfold.detector("lmmse")
    torch.testing.assert_close(
        ours(y, h, noise_var), lmmse_equalizer(y, h, s, precision="double")[0]
    )
    theirs = LinearDetector("lmmse", "bit", "app", "qam", 4, precision="double")
    torch.testing.assert_close(ours.llr(y, h, noise_var), theirs(y, h, s))


def test_biased_lmmse_is_the_closed_form():
    y, h, noise_var, _ = problem()
    expected = torch.linalg.solve(
        h.mH @ h + noise_var[:, None, None] * torch.eye(4), h.mH @ y.mT
    ).mT
    torch.testing.assert_close(unfold.detector("lmmse_biased")(y, h, noise_var), expected)


@pytest.mark.parametrize("correlation", [0, 0.99])
@pytest.mark.parametrize("modulation", ["bpsk", "16qam"])
def test_box_is_scipys_bounded_least_squares(modulation, correlation):
    def solve(y, h, _):
        bound = reference.levels(modulation)[-1]
        y, h = reference.real_model(y, h, modulation)
        return reference.as_complex(
            lsq_linear(h, y, (-bound, bound), "bvls", tol=1e-14).x, modulation
        )

    inputs = problem(modulation, k=8, snr_db=10, correlation=correlation)[:3]
    got = unfold.detector("box", modulation, tolerance=1e-10)(*inputs)
    np.testing.assert_allclose(got, reference.each_vector(solve, *inputs), atol=1e-6)


@pytest.mark.parametrize(("modulation", "k"), [("bpsk", 5), ("16qam", 2)])
def test_ml_and_a_full_kbest_are_the_exhaustive_search(modulation, k):
    points = reference.levels(modulation)
    points = points if modulation == "bpsk" else (points[:, None] + 1j * points).ravel()
    candidates = np.array(list(itertools.product(points, repeat=k)))
    inputs = problem(modulation, b=20, n=5, k=k, snr_db=0)[:3]
    expected = reference.each_vector(
        lambda y, h, _: candidates[(abs(candidates @ h.T - y) ** 2).sum(1).argmin()], *inputs
    )
    for detector in (
        unfold.detector("ml", modulation),
        unfold.detector("kbest", modulation, k=256),
    ):
        np.testing.assert_allclose(detector(*inputs), expected, atol=1e-6)


def test_ep_for_bpsk_has_the_exact_llr_of_a_single_user():
    y, h, noise_var, _ = problem("bpsk", k=1, snr_db=-5)
    llr = unfold.detector("ep", "bpsk").llr(y, h, noise_var)[..., 0]
    torch.testing.assert_close(
        llr, -4 * (y @ h.conj()).real / noise_var[:, None, None], atol=1e-4, rtol=1e-4
    )


def test_oamp_and_the_learned_rivals_follow_their_papers():
    y, h, noise_var, _ = problem(snr_db=10)
    inputs = y, h / h.norm(dim=1, keepdim=True), noise_var
    rng = np.random.default_rng(0)
    net, mm = rng.uniform(0.8, 1.2, (3, 4)) * [1, 1, 1, 0.1], rng.uniform(0.5, 1.2, (3, 2))
    for detector, transcription in [
        (unfold.detector("oamp_df", layers=3), partial(reference.oamp_net, [(1, 1, 1, None)] * 3)),
        (unfold.detector("oamp", layers=3), partial(reference.oamp_net, [(1, 1, 1, 0)] * 3)),
        (
            OampNet("16qam", 3, **dict(zip(OampNet.domains, net.T.tolist(), strict=True))),
            partial(reference.oamp_net, net),
        ),
        (
            MmnetIid("16qam", 3, theta1=mm[:, 0].tolist(), theta2=mm[:, 1].tolist()),
            partial(reference.mmnet_iid, mm),
        ),
    ]:
        np.testing.assert_allclose(
            detector(*inputs), reference.each_vector(transcription, *inputs), atol=1e-6
        )


def test_message_passing_is_near_kbest_on_iid_channels_and_lama_fails_on_correlated_ones():
    y, h, noise_var, s = problem(b=1000, v=1, n=64, k=16, snr_db=9, double=False)
    unit = h / h.norm(dim=1, keepdim=True)
    data = y + s @ (unit - h).mT, unit, noise_var, s
    mark = ser(unfold.detector("kbest"), *data)
    for name in ("lama", "oamp", "oamp_df", "ep"):
        assert ser(unfold.detector(name), *data) == pytest.approx(mark, rel=0.15), name
    assert (
        ser(unfold.detector("lama"), *problem(b=50, n=64, k=16, snr_db=25, correlation=0.5)) > 0.5
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, h: unfold.detector("ml").llr(y, h.repeat(1, 1, 4), 0.1), r"2\^64.*kbest"),
        (
            lambda y, h: unfold.detector("sionna_kbest")(y, h.repeat(1, 1, 4), 0.1),
            "as many antennas",
        ),
        (lambda y, h: unfold.detector("lmse"), "Did you mean lmmse"),
        (lambda y, h: unfold.detector("lmmse", "8psk"), "modulation"),
        (lambda y, h: unfold.detector("lmmse", layers=3), "option of lmmse"),
        (lambda y, h: unfold.detector("apsm", layer=3), "Did you mean layers"),
        (lambda y, h: unfold.detector("apsm", layers=10**9), "100,000"),
        (lambda y, h: unfold.detector("apsm")(y, h.mT, 0.1), r"\[B, N, K\]"),
        (lambda y, h: unfold.detector("apsm")(y.real, h, 0.1), "complex64"),
        (lambda y, h: unfold.detector("apsm")(y.tolist(), h, 0.1), "NumPy array or a tensor"),
        (lambda y, h: unfold.detector("apsm")(y, h, -10), "negative"),
        (lambda y, h: unfold.detector("apsm")(y, h, torch.ones(2)), "noise_var"),
    ],
)
def test_bad_calls_are_refused(call, message):
    with pytest.raises(unfold.UnfoldError, match=message):
        call(*problem()[:2])


def test_running_a_schedule_loads_no_heavy_library():
    code = """
import sys, torch, unfold
h = torch.randn(2, 8, 2, dtype=torch.complex64)
unfold.load("uma-16qam").llr(h[..., 0], h, 0.1)
unfold.load("search").llr(h[..., 0].numpy(), h.numpy(), 0.1)
unfold.detector("ep")(h[..., 0], h, 0.1)
print(sorted({"lightning", "hydra", "sionna", "matplotlib", "scipy"} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
