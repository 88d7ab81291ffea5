"""The compiled rivals against independent implementations."""

import itertools

import numpy as np
import pytest
import reference
import torch
from problems import problem, ser
from sionna.phy.mimo import MaximumLikelihoodDetector, MMSEPICDetector

import unfold
from unfold.errors import UnfoldWarning


def residual(x, y, h):
    return (y - x @ h.mT).abs().square().sum(-1)


def test_zf_is_the_pseudo_inverse():
    y, h, noise_var, _ = problem()
    torch.testing.assert_close(unfold.detector("zf")(y, h, noise_var), y @ torch.linalg.pinv(h).mT)


@pytest.mark.parametrize("modulation", ["bpsk", "16qam"])
def test_sic_is_v_blast_with_a_new_inverse_at_each_step(modulation):
    levels = reference.levels(modulation)

    def v_blast(y, h, noise_var):
        y, h = reference.real_model(y, h, modulation)
        x, left = np.zeros(h.shape[1]), list(range(h.shape[1]))
        load = noise_var / 2 / np.mean(levels**2)
        while left:
            inverse = np.linalg.inv(h[:, left].T @ h[:, left] + load * np.eye(len(left)))
            handicap = 1 + 0.002 * (np.array(left) >= 6)
            at = (inverse.diagonal() * handicap).argmin()
            estimate = inverse[at] @ h[:, left].T @ y / (1 - load * inverse[at, at])
            x[left[at]] = levels[abs(levels - estimate).argmin()]
            y = y - h[:, left[at]] * x[left.pop(at)]
        return reference.as_complex(x, modulation)

    inputs = problem(modulation, b=20, n=6, k=6, snr_db=8)[:3]
    expected = reference.each_vector(v_blast, *inputs)
    np.testing.assert_allclose(unfold.detector("sic", modulation)(*inputs), expected, atol=1e-9)


def test_ep_is_as_accurate_as_sionnas_and_sorted_kbest_is_better_on_unit_columns():
    y, h, noise_var, s = problem(b=250, v=2, n=16, k=12, snr_db=19, correlation=0.4, double=False)
    unit = h / h.norm(dim=1, keepdim=True)
    data = y + s @ (unit - h).mT, unit, noise_var, s
    assert ser(unfold.detector("ep"), *data) == pytest.approx(
        ser(unfold.detector("sionna_ep"), *data), rel=0.1
    )
    assert ser(unfold.detector("kbest", k=4), *data) < 0.7 * ser(
        unfold.detector("sionna_kbest", k=4), *data
    )


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize(
    ("modulation", "n", "k"),
    [("bpsk", 3, 9), ("qpsk", 3, 5), ("16qam", 3, 3), ("256qam", 1, 1), ("64qam", 1, 2)],
)
def test_ml_is_the_exhaustive_search(modulation, n, k, backend):
    points = reference.levels(modulation)
    points = points if modulation == "bpsk" else (points[:, None] + 1j * points).ravel()
    candidates = torch.tensor(np.array(list(itertools.product(points, repeat=k)), complex))
    y, h, noise_var, _ = problem(modulation, b=30, v=2, n=n, k=k, snr_db=5)
    least = torch.cdist(*(torch.view_as_real(x).flatten(-2) for x in (y, candidates @ h.mT))).amin(
        -1
    )
    for told in (noise_var, 0, 100):  # the answer does not depend on it
        x = unfold.detector("ml", modulation, backend=backend)(y, h, told)
        torch.testing.assert_close(residual(x, y, h), least.square())


def test_ml_has_sionnas_exact_llrs():
    y, h, noise_var, _ = problem(v=1, n=3, k=2, snr_db=8)
    theirs = MaximumLikelihoodDetector("bit", "app", 2, "qam", 4, precision="double")
    s = noise_var[:, None, None] * torch.eye(3, dtype=h.dtype)
    torch.testing.assert_close(
        unfold.detector("ml").llr(y[:, 0], h, noise_var), theirs(y[:, 0], h, s)
    )


def test_nothing_beats_ml_within_its_budget_and_past_it_it_says_so():
    y, h, noise_var, _ = problem(b=30, v=4, n=16, k=12, snr_db=14)
    x, counts = unfold.detector("ml").counted(y, h, noise_var)
    assert not counts["over_budget"].any()
    for rival in (
        unfold.load("search", effort=8),
        unfold.detector("kbest", k=256),
        unfold.detector("ep"),
    ):
        assert (residual(x, y, h) <= residual(rival(y, h, noise_var), y, h) + 1e-12).all()
    hurried = unfold.detector("ml", budget=500)
    rough, counts = hurried.counted(y, h, noise_var)
    exact = counts["over_budget"] == 0
    assert 0 < exact.sum() < exact.numel()
    torch.testing.assert_close(rough[exact], x[exact])
    with pytest.warns(UnfoldWarning, match="not exact"):
        hurried(y, h, noise_var)


@pytest.mark.parametrize("output", ["bit", "symbol"])
def test_lmmse_with_a_prior_is_sionnas_mmse_pic(output):
    y, h, noise_var, _ = problem(v=1, snr_db=8)
    torch.manual_seed(0)
    inputs = y[:, 0], h, noise_var[:, None, None] * torch.eye(12, dtype=h.dtype)
    prior = 2 * torch.randn(6, 4, 4 if output == "bit" else 16, dtype=torch.float64)
    theirs = MMSEPICDetector(output, "app", 1, "qam", 4, precision="double")(*inputs, prior)
    ours = unfold.SionnaAdapter(unfold.detector("lmmse"), output)(*inputs, prior)
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-4)
