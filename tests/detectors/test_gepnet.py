"""GEPNet against plain EP, and the symmetry of its graph."""

import pytest
import torch
from problems import problem, ser

import unfold
from unfold.detectors.learned.gepnet import GepNet

NAME = "iid8x8-16qam-gepnet"


def test_with_no_training_and_the_damping_of_ep_it_decides_about_as_ep():
    inputs = problem(b=100, v=1, n=8, k=4, snr_db=12, double=False)[:3]
    start = GepNet("16qam", 10, damping=[0.9] * 10, sharpness=[1.0] * 10).requires_grad_(False)
    different = start.constellation.wrong(start(*inputs), unfold.detector("ep")(*inputs))
    assert different.float().mean() < 0.02


def test_the_order_of_the_users_does_not_matter():
    y, h, noise_var, _ = problem(b=10, v=2, n=8, k=6, snr_db=18)
    detector, order = unfold.load(NAME), torch.tensor([3, 0, 5, 1, 4, 2])
    expected = detector.llr(y, h, noise_var)[:, :, order]
    llr = detector.llr(y, h[..., order], noise_var)
    torch.testing.assert_close(llr, expected, rtol=1e-2, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
@torch.no_grad()
def test_the_shipped_weights_beat_ep_on_their_system(seed):
    # The win is at high SNR. At 18 dB it is a few percent, which so few vectors cannot show.
    data = problem(b=6000, v=1, n=8, k=8, snr_db=21, double=False, seed=seed)
    assert ser(unfold.load(NAME), *data) < 0.97 * ser(unfold.detector("ep"), *data)
