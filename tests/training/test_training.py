"""The pieces of training, in this process."""

import numpy as np
import pytest
import torch
import yaml
from commands import ROOT
from problems import random_detector

import unfold
from unfold.channels.rayleigh import Rayleigh
from unfold.llr.curve import KNOTS
from unfold.retired.llr_curve import fit_curve
from unfold.training import fit, module
from unfold.training.data import MimoData
from unfold.training.estimators import evolution_strategies_loss
from unfold.training.settings import Machines, Training

ONE_CPU = Machines(accelerator="cpu", devices=1, num_nodes=1, strategy="auto")


def setup(**changes):
    values = yaml.safe_load((ROOT / "conf/training/two_stage.yaml").read_text())
    values["backprop"]["steps"], values["smoothed"]["steps"] = 12, 0
    settings = Training(
        **values | {"val_channels": 50, "validate_every": 4, "snr_db": (8, 12)} | changes
    )
    data = MimoData(Rayleigh(antennas=12, users=4), "16qam", settings, 0)
    data.setup()
    return module.Unfolding(random_detector(learn=True), settings, {"config": {"seed": 0}}), data


def test_steps_and_ranks_get_fresh_data_and_validation_is_fixed():
    _, data = setup()
    draws = [
        data.draw("backprop", step, 200, (8, 12), rank)
        for step, rank in ((0, 0), (0, 0), (1, 0), (0, 1))
    ]
    assert [torch.equal(each.batch.y, draws[0].batch.y) for each in draws] == [
        True,
        True,
        False,
        False,
    ]
    assert 8 <= draws[0].snr_db.min() < 8.2 < 11.8 < draws[0].snr_db.max() <= 12
    torch.testing.assert_close(
        list(data.val_dataloader()), list(data.val_dataloader()), atol=0, rtol=0
    )


def test_the_smoothed_gradient_points_along_finite_differences():
    unfolding, data = setup()
    detector = random_detector(layers=2, learn=True)
    step = data.draw("smoothed", 0, 150, (15, 15))
    evolution_strategies_loss(
        detector, step, unfolding.settings.smoothed.model_copy(update={"pairs": 150})
    ).backward()
    differences = []
    for parameter in detector.parameters():
        for n in range(2):
            losses = []
            for shift in (0.2, -0.4, 0.2):
                parameter.data[n] += shift
                wrong = detector.constellation.wrong(detector(*step.batch[:3]), step.batch.s)
                losses.append(wrong.float().mean(-1).sqrt().mean().log())
            differences.append(losses[0] - losses[1])
    estimate = torch.cat([parameter.grad for parameter in detector.parameters()])
    assert torch.cosine_similarity(estimate, torch.stack(differences), 0) > 0.85


@pytest.mark.parametrize(("bad", "stops"), [({2, 3, 7}, False), ({4, 5, 6}, True)])
def test_non_finite_steps_are_skipped_and_many_in_a_row_stop_the_run(
    bad, stops, tmp_path, monkeypatch
):
    healthy = module.backprop_loss
    monkeypatch.setattr(
        module,
        "backprop_loss",
        lambda d, step, s: healthy(d, step, s) * (torch.nan if step.number in bad else 1),
    )
    unfolding, data = setup(max_skipped=3)
    if stops:
        with pytest.raises(unfold.UnfoldError, match="3 backprop steps in a row gave a non-finite"):
            fit.fit(unfolding, data, ONE_CPU, tmp_path)
    else:
        fit.fit(unfolding, data, ONE_CPU, tmp_path)
    assert unfolding.progress.skipped == 3
    assert all(parameter.isfinite().all() for parameter in unfolding.parameters())
    assert unfold.load(tmp_path / "best.ckpt").layers == 6


@pytest.mark.slow
def test_the_export_is_the_best_on_validation_and_not_the_last(tmp_path, monkeypatch):
    healthy = module.backprop_loss
    monkeypatch.setattr(module, "backprop_loss", lambda d, step, s: -healthy(d, step, s))
    unfolding, data = setup()
    fit.fit(unfolding, data, ONE_CPU, tmp_path)
    fit.export(data, tmp_path, "auto")

    def errors(name):
        detector = unfold.load(tmp_path / name)
        return sum(
            detector.constellation.wrong(detector(*b[:3]), b.s).sum()
            for _, b in data.val_dataloader()
        )

    assert errors("schedule.json") == errors("best.ckpt") < errors("last.ckpt")


def test_calibration_undoes_a_known_overconfidence():
    rng = np.random.default_rng(0)
    counts, edges = np.histogram(
        4 * rng.normal(4, 8**0.5, 10**6), 4096, (-128, 128)
    )  # true LLRs, times 4
    curve = fit_curve(torch.tensor((edges[1:] + edges[:-1]) / 2), torch.tensor(counts).double())
    np.testing.assert_allclose(curve[:6], np.array(KNOTS[:6]) / 4, rtol=0.1)


def test_the_headline_is_never_an_ser_above_one():
    unfolding, data = setup(val_channels=1, vectors=1, snr_db=(-30, -30))
    validation = unfolding.new_validation()
    for point, batch in data.val_dataloader():
        validation.add(unfolding.detector, point, batch, data.constellation)
    assert validation.headline() <= 1 < validation.score(0)
