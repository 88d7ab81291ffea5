"""The detectors that stop by themselves."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import reference
import torch
import yaml
from commands import ROOT
from problems import problem, ser

import unfold
from unfold.detectors.search.detector import ApsmSearch
from unfold.detectors.unfolded import Stabilisers
from unfold.export.reading import build, read_schedule
from unfold.export.writing import render, write_schedule


def trainable():
    values = yaml.safe_load((ROOT / "conf/model/apsm_search.yaml").read_text())
    del values["_target_"]
    return ApsmSearch("16qam", **values | {"layers": 3}).double()


def test_the_layers_follow_a_transcription_in_the_space_of_the_antennas():
    """The kernel's one product is the gradient of a residual weighed by (HHᵀ + shift)⁻¹."""
    detector, levels = trainable(), reference.levels("16qam")
    schedule, a, inputs = detector.schedule(), levels[2], problem(b=3, v=2, snr_db=8)[:3]

    def transcription(y, h, noise_var, start):
        y, h = reference.real_model(y, h, "16qam")
        tall = np.vstack([h, noise_var**0.5 * np.eye(8)])
        centre, shift = (
            np.linalg.lstsq(tall, np.r_[y, np.zeros(8)])[0],
            schedule.options["load"] * noise_var / a**2,
        )
        weight = np.linalg.inv(tall @ tall.T + shift * np.eye(len(tall)))
        unit = noise_var / 2 * np.trace(np.linalg.inv(tall.T @ tall + shift * np.eye(8)))
        x = previous = np.r_[start.real, start.imag]
        for mu, beta, tau, rho, gamma, cap, taper in zip(*schedule.values.values(), strict=True):
            u = x + gamma * (x - previous)
            d = levels[abs(u[:, None] - levels).argmin(1)] - u
            z = u + beta * d.clip(-tau * a, tau * a) * ((1 - abs(d) / a) / taper).clip(0, 1)
            error = tall @ (z - centre)
            theta, g = max(error @ weight @ error - rho * unit, 0), 2 * tall.T @ weight @ error
            previous, x = x, (z - mu * min(theta / (g @ g), cap) * g).clip(-3 * a, 3 * a)
        return reference.as_complex(x, "16qam")

    y, h, noise_var, start = (x.numpy() for x in (*inputs, unfold.detector("sic")(*inputs)))
    expected = [
        [transcription(y[b, v], h[b], noise_var[b], start[b, v]) for v in range(2)]
        for b in range(3)
    ]
    np.testing.assert_allclose(
        detector.training_estimate(*inputs, Stabilisers()).detach(), expected, atol=1e-6
    )


def test_backprop_reaches_every_layer_and_the_load():
    detector, (y, h, noise_var, s) = trainable(), problem(b=20, snr_db=8)

    def loss():
        return (
            (detector.training_estimate(y, h, noise_var, Stabilisers(0)) - s).abs().square().sum()
        )

    loss().backward()
    for name in (
        "sequences.mu.offset",
        "sequences.tau.offset",
        "sequences.rho.offset",
        "scalars.load.offset",
    ):
        parameter, before = detector.get_parameter(name), loss().item()
        parameter.data[at := parameter.grad.abs().argmax()] += 1e-7
        assert parameter.grad[at] != 0
        assert (loss().item() - before) / 1e-7 == pytest.approx(parameter.grad[at].item(), rel=1e-3)


@pytest.mark.parametrize(
    ("modulation", "n", "k", "snr_db"),
    [
        ("bpsk", 8, 16, 9),
        ("qpsk", 6, 8, 12),
        ("16qam", 16, 16, 18),
        ("64qam", 24, 12, 19),
        ("256qam", 8, 6, 29),
    ],
)
@pytest.mark.filterwarnings("ignore:ml spent its budget")
def test_one_schedule_is_near_ml_on_any_system_and_with_a_wrong_noise_variance(
    modulation, n, k, snr_db
):
    y, h, noise_var, s = problem(modulation, b=300, v=8, n=n, k=k, snr_db=snr_db, double=False)
    best, detector = (
        ser(unfold.detector("ml", modulation), y, h, noise_var, s),
        unfold.load("search", modulation=modulation),
    )
    assert ser(unfold.detector("sic", modulation), y, h, noise_var, s) > 1.5 * best > 0
    assert ser(detector, y, h, noise_var, s) < 1.2 * best
    assert max(ser(detector, y, h, factor * noise_var, s) for factor in (0.5, 2)) < 1.5 * best


@pytest.mark.parametrize("name", ["search", "uma-16qam-stop"])
def test_effort_buys_smaller_residuals_and_the_depth_is_bounded(name):
    y, h, noise_var, _ = problem(b=60, v=8, n=20, k=16, snr_db=14, double=False)
    outcomes = [unfold.load(name, effort=effort).counted(y, h, noise_var) for effort in (0.1, 1, 4)]
    layers = [counts["layers"].float().mean() for _, counts in outcomes]
    residuals = [(y - x @ h.mT).abs().square().sum(-1) for x, _ in outcomes]
    assert layers[0] < layers[1] < layers[2]
    assert (residuals[2] <= residuals[0] + 1e-4).all()
    assert residuals[2].mean() < residuals[0].mean()
    assert unfold.load(name, max_layers=5).counted(y, h, noise_var / 100)[1]["layers"].max() == 5


def test_the_layers_alone_improve_on_their_start():
    schedule, data = (
        read_schedule("search"),
        problem(b=200, v=8, n=16, k=16, snr_db=19, double=False),
    )
    alone = build(replace(schedule, options={**schedule.options, "restarts": 0}))
    assert ser(alone, *data) < 0.5 * ser(unfold.detector("sic"), *data)


def test_a_clear_vector_takes_no_layer():
    counts = unfold.load("search").counted(*problem(b=50, n=64, k=16, snr_db=25)[:3])[1]
    assert (counts["layers"].sum(), counts["restarts"].sum()) == (0, 0)


@pytest.mark.parametrize("name", ["uma-16qam-stop", "uma-16qam-fast"])
def test_the_inverse_free_detectors_factorise_nothing(name):
    with torch.profiler.profile() as profile:
        unfold.load(name, backend="torch").llr(*problem(b=1, v=1)[:3])
    used = {event.key for event in profile.key_averages()}
    assert "aten::baddbmm" in used
    assert not [key for key in used if "linalg" in key and "norm" not in key]


@pytest.mark.parametrize("suffix", [".json", ".csv", ".npz", ".mat"])
def test_it_is_exported_with_its_effort(suffix, tmp_path):
    schedule = unfold.load("search", effort=4, modulation="qpsk").schedule()
    write_schedule(schedule, tmp_path / f"s{suffix}")
    assert read_schedule(tmp_path / f"s{suffix}") == schedule
    shipped = read_schedule("search").options
    assert schedule.options["offset"] == pytest.approx(
        shipped["offset"] - shipped["slope"] * np.log(4)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: render(read_schedule("search"), Path("s.onnx")), "not apsm_search.*C library"),
        (lambda: unfold.load("search", effort=0), "effort is 0"),
        (lambda: unfold.load("search", max_layers=-1), "max_layers is -1"),
        (lambda: unfold.load("search", extra_layers=5), "extra_layers"),
        (lambda: unfold.load("uma-16qam", effort=2), "fixed depth"),
        (lambda: unfold.load("uma-16qam", modulation="qpsk"), "for 16qam, not qpsk"),
    ],
)
def test_what_it_cannot_do_is_refused(call, message):
    with pytest.raises(unfold.UnfoldError, match=message):
        call()
