"""unfold-inspect on detectors: the counts against closed forms, and the verdict on convergence."""

import re
import sys

import numpy as np
import pytest
import torch
from commands import ROOT
from hydra.utils import instantiate

import unfold
from unfold.cli import inspect
from unfold.detectors.apsm.continuation import unmet_conditions
from unfold.export.reading import read_schedule
from unfold.export.writing import write_schedule


def matched(y, h, noise_var):
    return y @ h.conj()


def in_numpy(y, h, noise_var):
    return torch.from_numpy(np.asarray(y * 2) @ np.asarray(h).conj())


@pytest.fixture
def printed(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "tests/cli")

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["unfold-inspect", *map(str, arguments)])
        inspect.main()
        assert not (tmp_path / "outputs").exists()
        return capsys.readouterr().out

    return call


def counts(text):
    found = re.findall(r"([\d,]+)  (?:in all|of them|for each)", text)
    total, channel, vector = (int(x.replace(",", "")) for x in found)
    assert total == channel + vector
    return channel, vector


@pytest.mark.slow
@pytest.mark.parametrize(("n", "k", "layers"), [(64, 16, 20), (8, 3, 1), (5, 7, 9)])
def test_the_multiplications_are_those_of_the_closed_forms(n, k, layers, printed):
    size, d = (f"data.antennas={n}", f"data.users={k}"), 2 * k
    gram, matched_filter = 4 * n * k**2 + 2 * k**2, 4 * n * k + d  # Each is also scaled.
    assert counts(printed(f"apsm_l1@{layers}", *size)) == (
        gram + layers + 4,
        matched_filter + 2 * n + 2 + layers * (d**2 + 7 * d + 2),
    )
    assert counts(printed("lmmse", *size)) == (
        gram + 4 * k**3 + k**2 + k + 4,
        matched_filter + 4 * k**2 + d,
    )
    assert counts(printed("test_inspect.matched", *size)) == (0, 4 * n * k)


def test_what_cannot_be_counted_is_said(printed):
    assert "not counted, since it computes outside torch" in printed("test_inspect.in_numpy")
    assert "Not counted: softmax" in printed("ep@2", "data.users=2")
    assert "They depend on the data" in printed("search", "data.antennas=4", "data.users=4")


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["json", "mat", "npz"])
def test_a_schedule_gets_its_parameters_and_a_remedy_that_works(suffix, printed, tmp_path):
    write_schedule(schedule := read_schedule("iid-16qam"), path := tmp_path / f"é 1.{suffix}")
    text, model = printed(path), schedule.provenance["config"]["model"]
    fresh = instantiate(model, "16qam", _convert_="all")
    trained = sum(x.numel() for x in fresh.parameters())
    assert f"{trained} trained. The layers have 80 values" in text
    assert "does not cover it. In its last layers, β does not fall" in text
    assert "theorem covers it" in printed(path, re.search(r"extra_layers=\d+", text)[0])


def test_the_verdict_follows_the_conditions_of_the_theorem(printed):
    assert "theorem covers it" in printed("apsm_l2@12")
    assert "theorem covers it" in printed("apsm@12")
    assert "its metric is diagonal" in printed("uma-16qam-fast@2")
    assert "it is not Algorithm 1" in printed("oamp@1")
    remedy = re.search(r"unfold\.detector\(.*\)", printed("apsm_l1@12"))[0]
    mended = eval(remedy, {"unfold": unfold})
    assert not unmet_conditions(mended.schedule())
    assert "γ adds inertia" in unmet_conditions(read_schedule("uma-16qam-fast"))


def test_an_unknown_name_is_refused(printed, capsys):
    with pytest.raises(SystemExit, match="1"):
        printed("lmse")
    assert "Did you mean lmmse" in capsys.readouterr().err
