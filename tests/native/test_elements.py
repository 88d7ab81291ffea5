"""The kernels with a resource element in each lane against their torch definitions."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import torch
from problems import MODULATIONS, information, problem

import unfold
from unfold.channels.correlated import Correlated
from unfold.channels.link import draw_symbols, transmit
from unfold.constellation import Constellation
from unfold.export.reading import build, read_schedule

NAMES = ["lmmse", "soft", "kbest", "guided"]
pytestmark = pytest.mark.usefixtures("_instruction_set")


def pair(name, modulation="16qam", **options):
    return [
        unfold.load(name, modulation=modulation, backend=x, **options) for x in ("native", "torch")
    ]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("name", NAMES)
def test_few_users_agree_with_torch(name, seed):
    rng = np.random.default_rng(seed)
    k, (b, v) = 1 + seed % 4, [(19, 1), (5, 7), (1, 75)][seed % 3]
    modulation = MODULATIONS[seed % 5]
    inputs = problem(
        modulation, b=b, v=v, n=int(rng.integers(2, 7)), k=k, snr_db=4 * (seed % 5) + 3, seed=seed
    )[:3]
    if seed >= 7:
        modulation = [str(x) for x in rng.choice(["qpsk", "16qam", "64qam", "256qam"], k)]
    paths = {"paths": int(rng.choice([1, 2, 7, 16, 50, 130]))} if name in NAMES[2:] else {}
    native, plain = pair(name, modulation, **paths)
    prior = torch.tensor(rng.normal(0, 6, (b, v, k, native.constellation.bits)))
    for call in (
        lambda d: d(*inputs),
        lambda d: d.llr(*inputs),
        lambda d: d.llr(*inputs, prior=prior),
    ):
        torch.testing.assert_close(call(native), call(plain), atol=1e-6, rtol=1e-6)


@functools.cache
def correlated(name, users, modulation, snr_db):
    """Return transmissions, and the definition's information on them in double precision."""
    rng, source = np.random.default_rng(0), Correlated(users=users)
    s = draw_symbols(Constellation(modulation), (3000, 1, users), rng)
    y, h, noise_var, _ = data = transmit(
        source, source.open("test").sample(3000, rng), s, snr_db, rng
    )
    return data, information(
        pair(name, modulation)[1], y.cdouble(), h.cdouble(), noise_var.double(), s
    )


@pytest.mark.parametrize(
    ("users", "modulation", "snr_db"),
    [(2, "256qam", 28), (4, "16qam", 27), (4, "64qam", 36), (4, "16qam", 45)],
)
@pytest.mark.parametrize("name", NAMES)
def test_float32_keeps_the_information_on_correlated_antennas(name, users, modulation, snr_db):
    data, exact = correlated(name, users, modulation, snr_db)
    assert information(pair(name, modulation)[0], *data) == pytest.approx(exact, abs=0.002)


@pytest.mark.parametrize("modulation", ["16qam", "64qam"])
@pytest.mark.parametrize("name", NAMES)
def test_an_element_depends_neither_on_its_lane_nor_on_its_neighbours(name, modulation):
    y, h, noise_var, _ = problem(modulation, b=37, v=3, n=4, k=4, snr_db=18, double=False)
    h[3, :, 1], h[4, :, 1], h[5, :, 2], h[11], y[20] = 0, 0, 0, torch.nan, torch.inf
    h[[7, 8, 30], :, 0] *= 1e3
    detector = pair(name, modulation)[0]
    whole = detector.llr(y, h, noise_var)
    alone = torch.stack([detector.llr(y[n], h[n], noise_var[n]) for n in range(37)])
    torch.testing.assert_close(whole, alone, atol=0, rtol=0, equal_nan=True)
    assert whole.isnan().flatten(1).any(1).nonzero().flatten().tolist() == [11, 20]


@pytest.mark.parametrize("left", [1, 2, 3])
def test_the_users_that_are_left_may_have_more_paths_or_no_search(left):
    schedule = replace(read_schedule("guided"), options={"paths": 200, "paths_of_few": 2})
    y, h, noise_var, _ = problem(k=4)
    h[1, :, left:] = 0
    native, plain = build(schedule, "native"), build(schedule, "torch")
    alone = y[1], h[1, :, :left], noise_var[1]
    torch.testing.assert_close(native(y, h, noise_var)[1, :, :left], plain(*alone))
    llr = native.llr(y, h, noise_var)[1, :, :left]
    torch.testing.assert_close(llr, plain.llr(*alone), atol=1e-6, rtol=1e-6)
