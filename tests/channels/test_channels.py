from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import torch
from commands import ROOT, SERVER

from unfold.channels import cache
from unfold.channels.correlated import Correlated
from unfold.channels.link import draw_symbols, transmit
from unfold.channels.rayleigh import Rayleigh
from unfold.channels.source import SPLITS
from unfold.channels.tr38901 import Tr38901
from unfold.constellation import Constellation

SMALL = {
    "rows": 2,
    "columns": 2,
    "users": 3,
    "subcarriers": 2,
    "train_drops": 12,
    "val_drops": 4,
    "test_drops": 4,
}


def everything(channels):
    return channels.in_order(0, len(channels))[1]


def send(source, snr_db=7.0, gain=1.0):
    rng = np.random.default_rng(0)
    matrices = gain * source.open("train").sample(500, rng)
    return transmit(
        source, matrices, draw_symbols(Constellation("16qam"), (500, 16, 4), rng), snr_db, rng
    )


@pytest.mark.parametrize("normalize", ["column", "matrix", "none"])
@pytest.mark.parametrize("spread", [0, 12])
def test_the_measured_snr_is_the_one_asked_for(normalize, spread):
    y, h, noise_var, s = send(
        Rayleigh(antennas=12, users=4, normalize=normalize, power_spread_db=spread), gain=1e-9
    )
    signal, noise = (x.cdouble().abs().square().mean().item() for x in (s @ h.mT, y - s @ h.mT))
    assert 10 * np.log10(signal / noise) == pytest.approx(7, abs=0.1)
    assert noise_var.mean().item() / noise == pytest.approx(1, rel=0.02)
    if (normalize, spread) == ("column", 0):
        torch.testing.assert_close(noise_var, torch.full((500,), 4 / (12 * 10**0.7)))


def test_the_estimation_error_has_its_power_and_enters_the_noise_variance():
    exact, rough = (
        send(Rayleigh(antennas=12, users=4, estimation_error_db=db)) for db in (None, -10)
    )
    assert torch.equal(exact.y, rough.y)
    assert (rough.h - exact.h).abs().square().sum(1).mean() == pytest.approx(0.1, rel=0.03)
    misfit = (rough.y - rough.s @ rough.h.mT).abs().square().mean()
    assert misfit == pytest.approx(rough.noise_var.mean().item(), rel=0.03)


def test_kronecker_channels_have_their_covariance():
    source = Rayleigh(
        antennas=3, users=2, antenna_correlation=0.8, user_correlation=0.4, test_drops=8000
    )
    h = everything(source.open("test")).reshape(-1, 6)
    expected = np.kron([[1, 0.8, 0.64], [0.8, 1, 0.8], [0.64, 0.8, 1]], [[1, 0.4], [0.4, 1]])
    np.testing.assert_allclose(h.T @ h.conj() / len(h), expected, atol=0.05)


@pytest.mark.parametrize(
    "source",
    [
        Rayleigh(antennas=8, users=3, train_drops=24, val_drops=8, test_drops=8),
        Tr38901(**SMALL),
        Tr38901(**SMALL, scenario="umi", station_height_m=10, los=True),
        Tr38901(**SMALL, scenario="rma", station_height_m=35, los=None),
    ],
)
def test_splits_share_no_drop_and_leave_torchs_generator_alone(source):
    state = torch.get_rng_state()
    h = np.concatenate([everything(source.open(split)) for split in SPLITS])
    assert h.shape == (40, 8, 3)
    assert np.isfinite(h).all()
    assert len(np.unique(h[:, 0, 0])) == 40
    assert torch.equal(state, torch.get_rng_state())


def test_the_cache_is_reused_extended_mended_and_keyed(tmp_path, monkeypatch):
    def drops(**changes):
        channels = Tr38901(**SMALL | {"cache_dir": str(tmp_path)} | changes).open("train")
        return channels.read(np.arange(4), np.zeros(4, int))

    first = drops()
    block = min(tmp_path.glob("*/*.npz"))
    content = block.read_bytes()
    for damaged in (
        b"",
        content[:900],
        content[:-900] + bytes([content[-900] ^ 1]) + content[-899:],
    ):
        block.write_bytes(damaged)
        np.testing.assert_array_equal(drops(), first)
    assert not np.array_equal(drops(carrier_hz=3.5e9), first)
    assert not np.array_equal(drops(seed=1), first)
    monkeypatch.setattr(Tr38901, "_generate", lambda *_: pytest.fail("the cache was not used"))
    np.testing.assert_array_equal(drops(train_drops=5, normalize="none"), first)


def test_writers_at_once_and_an_unwritable_cache_lose_nothing(tmp_path):
    h = np.arange(10**5).astype(np.complex64)
    names = [f"{n // 4}" for n in range(40)]
    with ProcessPoolExecutor(4, SERVER) as pool:
        for got in pool.map(cache.Cache(str(tmp_path), {}).get, names, [h.copy] * len(names)):
            np.testing.assert_array_equal(got, h)
    assert len(list(tmp_path.glob("*/*"))) == 10
    (tmp_path / "file").touch()
    np.testing.assert_array_equal(cache.Cache(str(tmp_path / "file"), {}).get("a", lambda: h), h)


@pytest.mark.parametrize("split", SPLITS)
def test_a_rayleigh_drop_is_the_same_whether_it_is_kept_or_drawn_again(split, monkeypatch):
    monkeypatch.setattr("unfold.channels.rayleigh.KEPT_ENTRIES", 3 * 256)
    channels = Rayleigh(antennas=4, users=2, seed=5).open(split)
    streams = (np.random.default_rng([5, SPLITS.index(split), drop]) for drop in range(6))
    parts = np.array([rng.standard_normal((4, 4), np.float32) for rng in streams]) / 2**0.5
    for _ in range(2):
        h = channels.read(np.arange(6), np.zeros(6, int))
        np.testing.assert_allclose(h, parts[..., ::2] + 1j * parts[..., 1::2], rtol=1e-6)
        h[:] = 0  # A caller may change what it has read.


def test_a_version_1_cache_file_opens():
    h = cache.read_block(ROOT / "tests/fixtures/v1/drops.npz")
    assert (h.shape, h.dtype) == ((10, 1, 2, 1), np.complex64)


@pytest.mark.parametrize(("level", "beta"), [("medium", 0.3), ("high", 0.9)])
def test_correlated_channels_have_the_covariance_of_ts_38_104(level, beta):
    h = everything(Correlated(correlation=level, ue_antennas=2, test_drops=40_000).open("test"))
    row = np.array([1, 0.9884, 0.9543, 0.9])  # 0.9 to the powers 0, 1/9, 4/9 and 1
    expected = np.kron(row[abs(np.arange(4)[:, None] - np.arange(4))], [[1, beta], [beta, 1]])
    flat = h.reshape(len(h), 8)
    np.testing.assert_allclose(flat.T @ flat.conj() / len(h), expected, atol=0.02)


@pytest.mark.parametrize(
    ("keys", "outermost"), [({"correlation": "low"}, 0), ({}, 0.9), ({"alpha": 0.4}, 0.4)]
)
def test_correlated_users_are_independent_and_alpha_is_a_key(keys, outermost):
    h = everything(Correlated(antennas=8, test_drops=40_000, **keys).open("test"))
    assert (h[:, 0] * h[:, 7].conj()).mean() == pytest.approx(outermost, abs=0.02)
    assert abs((h[..., 0] * h[..., 1].conj()).mean()) < 0.02
