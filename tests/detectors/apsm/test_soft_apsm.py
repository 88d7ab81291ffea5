"""The soft APSM: its equations, its gradients, its exports and its training."""

import warnings
from pathlib import Path

import numpy as np
import onnxruntime
import plain_soft
import pytest
import torch
from problems import MODULATIONS, information, problem
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfold
from unfold.channels.scattered import Scattered
from unfold.errors import UnfoldWarning
from unfold.export.reading import read_schedule
from unfold.export.writing import render, write_schedule

both = pytest.mark.parametrize("name", ["soft", "soft-inverse-free"])
pytestmark = pytest.mark.usefixtures("_without_plots")


def priors(*shape):
    return torch.tensor(np.random.default_rng(1).normal(0, 3, shape))


@both
@pytest.mark.parametrize("modulation", MODULATIONS[1:])
def test_it_follows_its_equations(name, modulation):
    detector = unfold.load(name, modulation=modulation, backend="torch")
    y, h, noise_var, _ = problem(modulation, b=2, v=1, n=12, k=5, snr_db=8)
    for scale in (0, 1):
        prior = scale * priors(2, 1, 5, detector.constellation.bits)
        got = detector.llr(y, h, noise_var, prior=prior if scale else None)
        for n in range(2):
            arrays = (x[n].numpy() for x in (y[:, 0], h, noise_var, prior[:, 0]))
            expected = plain_soft.llrs(detector.schedule(), *arrays)
            np.testing.assert_allclose(got[n, 0], expected, atol=1e-7)


def test_the_inverse_free_one_factorises_nothing_and_warns_where_it_fails(monkeypatch):
    for function in ("inv_ex", "inv", "solve", "cholesky_ex", "eigh"):
        monkeypatch.delattr(torch.linalg, function)
    detector = unfold.load("soft-inverse-free", backend="torch")
    with torch.no_grad(), pytest.warns(UnfoldWarning, match='load."soft"'):
        detector.llr(*problem(n=16, k=8, correlation=0.8)[:3])


@both
@pytest.mark.filterwarnings("ignore:The .* gradient for y or h")
def test_gradients_are_the_finite_differences(name):
    y, h, noise_var, _ = problem(b=1, v=2, n=6, k=2, snr_db=6)
    inputs = [x.requires_grad_() for x in (y, h, noise_var, priors(1, 2, 2, 4))]
    detector = unfold.load(name)
    assert torch.autograd.gradcheck(
        lambda *x: detector.llr(*x[:3], prior=x[3]), inputs, atol=1e-4, fast_mode=True
    )


def test_its_gradient_trains_a_channel_estimator():
    y, h, noise_var, s = problem(b=40, v=4, n=16, k=6, snr_db=8, double=False)
    faults = torch.polar(torch.ones(16, 1), torch.linspace(-0.6, 0.6, 16)[:, None])
    phases, detector = torch.zeros(16, 1, requires_grad=True), unfold.load("soft")
    optimizer, bits = (
        torch.optim.Adam([phases], 0.03, (0.5, 0.9)),
        detector.constellation.to_bits(s).float(),
    )
    for _ in range(40):
        optimizer.zero_grad()
        llr = detector.llr(y, h * faults * torch.polar(torch.ones(16, 1), phases), noise_var)
        torch.nn.functional.binary_cross_entropy_with_logits(llr, bits).backward()
        optimizer.step()
    assert (phases + faults.angle()).abs().mean() < 0.06


@pytest.mark.parametrize(
    ("modulation", "n", "k", "snr_db", "within"),
    [("16qam", 64, 16, 7, 0.002), ("16qam", 16, 16, 18, 0.015), ("qpsk", 4, 4, 10, 0.01)],
)
def test_it_has_the_information_of_ep(modulation, n, k, snr_db, within):
    data = problem(modulation, b=4000 // k, v=8, n=n, k=k, snr_db=snr_db, double=False)
    ours, ep = unfold.load("soft", modulation=modulation), unfold.detector("ep", modulation)
    assert information(ours, *data) > information(ep, *data) - within


@pytest.mark.parametrize("snr_db", [35, 50, 80])
def test_it_has_no_floor(snr_db):
    data = problem(b=200, v=8, n=32, k=16, snr_db=snr_db, correlation=0.7, double=False)
    assert information(unfold.load("soft"), *data) > 0.9995


@both
@pytest.mark.parametrize("suffix", [".json", ".csv", ".npz", ".mat"])
def test_files_load_back_exactly(name, suffix, tmp_path):
    write_schedule(read_schedule(name), tmp_path / f"s{suffix}")
    assert read_schedule(tmp_path / f"s{suffix}") == read_schedule(name)


@pytest.mark.parametrize(
    ("name", "modulation"), [("soft", "bpsk"), ("soft", "64qam"), ("soft-inverse-free", "16qam")]
)
def test_onnxruntime_gives_its_llrs(name, modulation):
    detector = unfold.load(name, modulation=modulation)
    session = onnxruntime.InferenceSession(render(detector.schedule(), Path("s.onnx")))
    for sizes in ({}, {"b": 2, "v": 1, "n": 9, "k": 1}):
        y, h, noise_var, s = problem(modulation, snr_db=10, double=False, **sizes)
        prior = priors(*s.shape, detector.constellation.bits).float()
        feed = {"y": torch.view_as_real(y), "h": torch.view_as_real(h), "noise_var": noise_var}
        for more in ({}, {"prior": prior}):
            x, llr = session.run(None, {key: value.numpy() for key, value in (feed | more).items()})
            np.testing.assert_allclose(llr, detector.llr(y, h, noise_var, **more), 2e-3, 2e-3)
            if not more:
                np.testing.assert_allclose(x @ [1, 1j], detector(y, h, noise_var), atol=1e-4)


@pytest.mark.slow
def test_training_goes_by_information_and_gains(tmp_path):
    run = unfold.train(
        *("model=apsm_soft", "model.layers=4", "data=iid", "data.antennas=8", "data.users=6"),
        *("training.backprop.steps=60", "training.validate_every=30", "training.val_channels=100"),
        *("test.snr_db=14", "test.max_vectors=4000", f"run_dir={tmp_path}"),
    )
    found = {row["detector"]: row["mutual_information"] for row in run.results.rows}
    assert list(found) == ["learned", "untrained", "lmmse", "ep"]
    assert found["learned"] > max(found["untrained"], found["lmmse"]) + 0.005
    board = {x: EventAccumulator(str(tmp_path / "tensorboard" / x)).Reload() for x in found}
    curves = {x: board[x].Scalars("0_information/mean_on_validation") for x in found}
    assert curves["learned"][-1].value > curves["untrained"][-1].value
    assert curves["ep"][-1].value > curves["lmmse"][-1].value
    assert "weight_gradient_norm_backprop/rho" in board["learned"].Tags()["scalars"]


def test_the_short_schedule_is_close_to_ep_on_four_layers():
    data = problem(b=6000, v=4, n=4, k=4, snr_db=13, double=False)
    fast, ep = (information(unfold.load(name), *data) for name in ("soft-fast", "ep"))
    assert fast > ep - 0.005


def test_scattered_channels_have_similar_users_and_unequal_powers():
    h = Scattered(antennas=32, users=4, similar_share=0.5).open("val").in_order(0, 400)[1]
    norms = np.linalg.norm(h, axis=1)
    likeness = np.abs(h.conj().mT @ h) / norms[:, None] / norms[..., None] - np.eye(4)
    assert 0.35 < np.mean(likeness.max((1, 2)) > 0.95) < 0.65
    assert 20 < 20 * np.log10(norms.max(1) / norms.min(1)).max() < 36


@pytest.mark.parametrize("modulation", ["qpsk", "16qam", "256qam"])
@pytest.mark.parametrize(("n", "k"), [(2, 2), (4, 4), (6, 4), (16, 4), (16, 16), (64, 16)])
def test_with_no_inverse_it_keeps_up_with_lmmse_or_warns(modulation, n, k):
    ours = unfold.load("soft-inverse-free", modulation=modulation)
    linear = unfold.detector("lmmse", modulation)
    for snr_db in (10, 20, 35):
        data = problem(modulation, b=2000 // k, v=4, n=n, k=k, snr_db=snr_db, double=False)
        with warnings.catch_warnings(record=True, action="always") as said:
            loss = information(linear, *data) - information(ours, *data)
        warned = any("interfere too much" in str(each.message) for each in said)
        assert warned or loss < 0.015
        assert not (warned and n >= 4 * k)
