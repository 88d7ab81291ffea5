"""`guided` with two users against brute force in double precision."""

import functools
import itertools

import numpy as np
import pytest
import torch
from problems import MODULATIONS, information, problem
from scipy.special import logsumexp, softmax

import unfold
from unfold.channels.link import draw_symbols
from unfold.constellation import Constellation
from unfold.detectors.guided.detector import ApsmGuided
from unfold.export.reading import read_schedule
from unfold.mixed_constellation import constellation_of

PAIRS = [*((x, x) for x in MODULATIONS), ("qpsk", "256qam"), ("64qam", "16qam")]


@functools.cache
def guided(backend, *names):
    return unfold.load("guided", modulation=listed(names), backend=backend)


def listed(names):
    return names[0] if names[0] == names[1] else list(names)


@functools.cache
def points_and_bits(name):
    own = Constellation(name)
    bits = torch.tensor(list(itertools.product((0, 1), repeat=own.bits)))
    on_grid = (own.from_bits(bits[:, None])[:, 0].cdouble() / own.half_distance).numpy().round()
    return on_grid * own.half_distance, bits.numpy()


def as_a_gaussian(constellation, points, odds, left, column, noise_var):
    """Return the other user's share as a Gaussian, and the log-likelihood of `left` under it."""
    mean = odds @ points
    variance = odds @ abs(points - mean) ** 2 * 2 / constellation.axes
    left, snr = left - mean * column, (abs(column) ** 2).sum() / noise_var
    if constellation.axes == 1:
        left, column = (np.concatenate([x.real, x.imag], -1) for x in (left, column))
    covariance = noise_var * np.eye(len(column)) + variance * np.outer(column, column.conj())
    share = max(8 - 4 * snr * constellation.half_distance**2, 0) / (8 + variance * snr)
    return share, -(left.conj() * np.linalg.solve(covariance, left.T).T).sum(-1).real


def brute_force(names, y, h, noise_var, prior):
    """Return the likeliest pair, and LLRs that sum over levels the best pair with each."""
    (first, _), (second, _) = both = [points_and_bits(name) for name in names]
    errors = y - first[:, None, None] * h[:, 0] - second[:, None] * h[:, 1]
    logits = -(abs(errors) ** 2).sum(-1) / noise_var
    at = np.unravel_index(logits.argmax(), logits.shape)
    known = [bits @ prior[k, : bits.shape[1]] for k, (_, bits) in enumerate(both)]
    logits, llr = logits + known[0][:, None] + known[1], np.zeros_like(prior)
    for k, (points, bits) in enumerate(both):
        other = Constellation(names[1 - k]), both[1 - k][0], softmax(known[1 - k])
        share, gaussian = as_a_gaussian(
            *other, y - points[:, None] * h[:, k], h[:, 1 - k], noise_var
        )
        best = (1 - share) * logits.max(1 - k) + share * (gaussian + known[k])
        for bit, values in enumerate(bits.T):
            axis = points.imag if bit % 2 else points.real
            zero, one = (
                logsumexp([best[axis == x].max() for x in np.unique(axis[values == value])])
                for value in (0, 1)
            )
            llr[k, bit] = one - zero - prior[k, bit]
    return np.array([first[at[0]], second[at[1]]]), llr


@functools.cache
def case(names, snr_db, informed):
    """Channels with from one to four antennas, from independent to equal, and of unequal power."""
    rng, constellation = np.random.default_rng(snr_db + 10), constellation_of(listed(names))
    h = torch.cat([problem(b=2, n=4, k=2, correlation=x)[1] for x in (0, 0.9, 0.9999, 1)])
    h[0, 1:], h[1, :, 0], h[2, 2:] = 0, 0.01 * h[1, :, 0], 0
    noise_var = (h.abs().square().sum((1, 2)) / 4 / 10 ** (snr_db / 10)).float()
    noise = torch.tensor(rng.normal(0, 0.5**0.5, (8, 1, 4, 2))).view(torch.complex128)[..., 0]
    y = draw_symbols(constellation, (8, 1, 2), rng).to(h) @ h.mT
    y, h = (y + noise * noise_var[:, None, None].sqrt()).cfloat(), h.cfloat()
    prior = informed * torch.tensor(rng.normal(0, 4, (8, 1, 2, constellation.bits))).float()
    wide = [x.numpy() for x in (y[:, 0].cdouble(), h.cdouble(), noise_var.double())]
    exact = [brute_force(names, *x) for x in zip(*wide, prior[:, 0].double().numpy(), strict=True)]
    return (y, h, noise_var), prior, *(torch.tensor(np.stack(x)) for x in zip(*exact, strict=True))


def check_against_brute_force(backend, names):
    detector = guided(backend, *names)
    for snr_db, informed in itertools.product((-5, 20, 60), (False, True)):
        (y, h, noise_var), prior, best, exact = case(names, snr_db, informed)
        given, wide = prior if informed else None, (y.cdouble(), h.cdouble(), noise_var.double())
        llr = detector.llr(*wide, prior=given)[:, 0]
        torch.testing.assert_close(llr, exact, atol=1e-6, rtol=1e-6)

        # In float32, the kernel takes only the greatest term of the smaller sum for LLRs above 70.
        llr = detector.llr(y, h, noise_var, prior=given)[:, 0].double()
        torch.testing.assert_close(llr.clamp(-50, 50), exact.clamp(-50, 50), atol=0.02, rtol=0)
        torch.testing.assert_close(llr, exact, atol=0.02, rtol=0.02)

        # Equal columns have several likeliest pairs, so their fits are compared.
        own, least = (
            (wide[0] - x @ wide[1].mT).abs().square().sum((1, 2)) / noise_var
            for x in (detector(y, h, noise_var).cdouble(), best[:, None])
        )
        torch.testing.assert_close(own, least, atol=0.01, rtol=0)


@pytest.mark.parametrize("names", PAIRS, ids="-".join)
def test_torch_agrees_with_brute_force(names):
    check_against_brute_force("torch", names)


@pytest.mark.usefixtures("_instruction_set")
@pytest.mark.parametrize("names", PAIRS, ids="-".join)
def test_the_kernel_agrees_with_brute_force(names):
    check_against_brute_force("native", names)


@pytest.mark.parametrize("snr_db", [-5, 5, 15])
@pytest.mark.parametrize(("modulation", "antennas"), [("qpsk", 2), ("16qam", 1), ("16qam", 4)])
def test_little_is_lost_against_the_sum_over_all_pairs(modulation, antennas, snr_db):
    y, h, noise_var, s = data = problem(modulation, 2000, 1, antennas, 2, snr_db, correlation=0.8)
    points, bits = points_and_bits(modulation)
    pairs = np.array(list(itertools.product(points, repeat=2)))
    logits = -(abs(y.numpy() - pairs @ h.mT.numpy()) ** 2).sum(-1) / noise_var[:, None].numpy()
    labels = np.array(list(itertools.product(bits, repeat=2))).reshape(len(pairs), -1)
    ones, sent = softmax(logits, 1) @ labels, Constellation(modulation).to_bits(s).flatten(1)
    exact = 1 + np.log2(np.where(sent, ones, 1 - ones)).mean()
    assert information(guided("native", modulation, modulation), *data) > exact - 0.01


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize("snr_db", [60, 200])
def test_equal_columns_give_no_false_certainty(backend, snr_db):
    data = problem("256qam", b=300, n=4, k=2, snr_db=snr_db, double=False, correlation=1)
    linear = information(unfold.load("lmmse", modulation="256qam"), *data)
    assert information(guided(backend, "256qam", "256qam"), *data) > max(linear - 0.01, 0.08)


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize("gain", [1e-15, 1e15])
def test_the_channels_gain_changes_nothing(backend, gain):
    y, h, noise_var, _ = problem(k=2, double=False)
    detector = guided(backend, "16qam", "16qam")
    scaled = detector.llr(y * gain, h * gain, noise_var * gain**2)
    torch.testing.assert_close(scaled, detector.llr(y, h, noise_var), atol=1e-3, rtol=1e-3)


def test_the_llrs_have_the_gradient_of_finite_differences():
    inputs = [x.requires_grad_() for x in problem(b=2, v=1, n=3, k=2, snr_db=8)[:3]]
    assert torch.autograd.gradcheck(guided("torch", "16qam", "16qam").llr, inputs)


def test_a_subclass_that_replaces_a_step_keeps_its_search():
    class Counting(ApsmGuided):
        calls = 0

        def gaussians(self, shared, *, always=False):
            self.calls += 1
            return super().gaussians(shared, always=always)

    detector = Counting("16qam", 6, **read_schedule("guided").values)
    detector.llr(*problem(k=2)[:3])
    assert detector.calls == 1
