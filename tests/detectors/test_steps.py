"""Each step that the guide offers has its effect, on each class that it names."""

import copy
import re
from dataclasses import replace

import pytest
import torch
from commands import ROOT
from problems import problem

import unfold
from unfold.detectors.unfolded import Stabilisers, Unfolded

STOCK = {
    "Apsm": "iid-16qam",
    "ApsmPlus": "uma-16qam-fast",
    "OampNet": "uma-16qam-oampnet",
    "MmnetIid": "uma-16qam-mmnet",
    "Oamp": "oamp",
    "Lama": "lama",
    "Lmmse": "lmmse",
    "Ep": "ep",
    "GepNet": "iid8x8-16qam-gepnet",
    "KBest": "kbest",
    "ApsmSearch": "search",
    "ApsmStop": "uma-16qam-stop",
}
INPUTS = problem(n=8, k=4, snr_db=8)[:3]


def offered():
    """Yield the class, the step and what it sets, from the guide's table."""
    section = (ROOT / "docs/guides/extend.md").read_text().partition("| Class | Step | Sets |")[2]
    for row in section.partition("\n\n")[0].splitlines()[2:]:
        classes, steps, sets = row.split("|")[1:4]
        names = STOCK if "any" in classes else re.findall(r"`(\w+)`", classes)
        for name in (name for name in names if name != "GaussianDetector"):
            yield from ((name, step, sets.strip()) for step in re.findall(r"`(\w+)`", steps))


def overriding(kind, step):
    usual = getattr(kind, step)
    if step == "perturb":
        return lambda self, x, layer: 0.5 - x
    if step == "adapt":
        return lambda self, x, layer: {"mu": 0.01}
    if step in ("estimate", "bit_llrs"):
        return lambda self, y, h, noise_var: usual(self, -y, h, noise_var)
    return lambda self, system, *more: usual(self, replace(system, b=-system.b), *more)


def test_the_table_is_read():
    assert len(list(offered())) == 4 + 7 + 1 + 2 + 4 * len(STOCK)


@pytest.mark.parametrize(("name", "step", "sets"), list(offered()))
@torch.no_grad()
def test_an_override_has_its_effect(name, step, sets):
    stock = unfold.load(STOCK[name], backend="torch", **{"max_layers": 20} if "S" in name else {})
    assert type(stock).__name__ == name
    mine = copy.deepcopy(stock)
    mine.__class__ = type("Mine", (type(stock),), {step: overriding(type(stock), step)})
    vars(mine).update({"backend": "native"} if hasattr(stock, "backend") else {})
    calls = []
    if step not in ("level_logits", "bit_llrs") or (name in sets and step != "bit_llrs"):
        calls += [lambda x: x(*INPUTS), lambda x: x.counted(*INPUTS)[0]]
    if step not in ("real_estimate", "estimate"):
        calls.append(lambda x: x.llr(*INPUTS))
    if sets == "everything" or (step == "real_estimate" and name in ("Apsm", "ApsmPlus")):
        calls.append(lambda x: list(x.trace(*INPUTS))[-1])
        if isinstance(stock, Unfolded):
            calls.append(lambda x: x.training_estimate(*INPUTS, Stabilisers()))
            calls.append(lambda x: list(x.layer_outputs(*INPUTS))[-1].estimate)
    for call in calls:
        assert (call(mine) - call(stock)).abs().mean() > 0.05
