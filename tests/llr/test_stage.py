"""Calibrated LLRs and priors."""

import numpy as np
import pytest
import torch
from problems import problem

import unfold
from unfold.export.reading import shipped
from unfold.llr import stage
from unfold.training.llr_network import fit_network

WITH_PRIOR = ["guided", "soft", "search", "ep", "kbest", "lmmse"]


def build(name):
    return unfold.load(name) if name in shipped() else unfold.detector(name)


def information(llr, s):
    signs = 2.0 * build("lmmse").constellation.to_bits(s) - 1
    return 1 - torch.nn.functional.softplus(-signs * llr).mean().item() / np.log(2)


@pytest.mark.parametrize(
    "name",
    [
        "guided",
        "soft",
        "search",
        "uma-16qam-fast",
        "uma-16qam-best",
        "uma-16qam-stop",
        "ep",
        "kbest",
        "sic",
        "apsm_l1",
    ],
)
@pytest.mark.parametrize(("n", "k", "snr_db"), [(64, 16, 5), (64, 16, 7), (24, 6, 7), (20, 12, 14)])
def test_llrs_need_no_rescaling_and_match_lmmse_away_from_uma(name, n, k, snr_db):
    y, h, noise_var, s = problem(b=150, v=8, n=n, k=k, snr_db=snr_db, double=False)
    llr = build(name).llr(y, h, noise_var)
    assert (
        information(llr, s)
        > max(information(scale * llr, s) for scale in (0.5, 0.75, 1.5, 2)) - 0.01
    )
    assert information(llr, s) > information(build("lmmse").llr(y, h, noise_var), s) - 0.01


@pytest.mark.parametrize("name", WITH_PRIOR)
def test_a_prior_adds_extrinsic_information_and_an_empty_one_nothing(name):
    y, h, noise_var, s = problem(b=60, v=8, n=16, k=12, snr_db=12, double=False)
    detector, generator = build(name), torch.Generator().manual_seed(0)
    signs = 2.0 * detector.constellation.to_bits(s) - 1
    prior = 2 * signs + 2 * torch.randn(signs.shape, generator=generator)
    plain, extrinsic = detector.llr(y, h, noise_var), detector.llr(y, h, noise_var, prior=prior)
    assert information(extrinsic, s) > information(plain, s) + 0.02
    # Had the prior leaked into the output, the two would share its noise.
    leak = np.corrcoef((extrinsic * signs).flatten(), (prior * signs).flatten())[0, 1]
    assert abs(leak) < 0.12
    assert (detector.llr(y, h, noise_var, prior=0 * prior) - plain).abs().quantile(0.95) < 0.01
    sure = detector.llr(y, h, noise_var, prior=signs * torch.inf)
    assert information(sure, s) > information(extrinsic, s)


@pytest.mark.parametrize("name", WITH_PRIOR)
def test_a_lone_user_gets_the_exact_extrinsic_llrs(name):
    y, h, noise_var, _ = problem(b=4, v=2, n=2, k=1, snr_db=5)
    prior = torch.tensor(np.random.default_rng(0).normal(0, 2, (4, 2, 1, 4)))
    bits = torch.cartesian_prod(*[torch.tensor([False, True])] * 4)
    points = build(name).constellation.from_bits(bits[:, None])[:, 0]
    distances = (y[..., None] - h[:, None] * points).abs().square().sum(-2)
    logits = (-distances / noise_var[:, None, None] + prior[:, :, 0] @ bits.double().T)[..., None]
    one, zero = (logits.masked_fill(x, -torch.inf).logsumexp(-2) for x in (~bits, bits))
    got = build(name).llr(y, h, noise_var, prior=prior)
    torch.testing.assert_close(got[:, :, 0], one - zero - prior[:, :, 0], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "prior", "message"),
    [
        ("uma-16qam-fast", torch.zeros(6, 3, 4, 4), "takes no prior; use search"),
        ("oamp", torch.zeros(6, 3, 4, 4), "takes no prior"),
        ("ep", torch.zeros(6, 3, 16), r"result's shape, \[6, 3, 4, 4\]"),
        ("ep", torch.full((6, 3, 4, 4), torch.nan), "NaN"),
    ],
)
def test_a_prior_that_cannot_be_used_is_refused(name, prior, message):
    with pytest.raises(unfold.UnfoldError, match=message):
        build(name).llr(*problem()[:3], prior=prior)


def test_the_fit_finds_true_llrs_behind_overconfident_ones():
    torch.manual_seed(0)
    signs = torch.randint(2, (200_000,)) * 2.0 - 1
    true = 3 * signs + 6**0.5 * torch.randn(len(signs))
    own, plain, features = 5 * true, 0 * true, torch.zeros(len(true), stage.FEATURES)
    features[:, 0], features[:, 4] = own.abs() / (own.abs() + 16), 0.5
    network = torch.tensor(
        fit_network([(own, plain, features, signs)], stage.shipped("ep"), lr=0.03)
    )
    assert (stage.CalibrationInputs(own, plain, features).llr(network) - true).abs().median() < 0.25
