import re
import runpy

import pytest
import torch
from commands import ROOT
from problems import problem
from sionna.phy import config, mimo, ofdm
from sionna.phy.mapping import BinarySource, Mapper

import unfold


def coloured():
    y, h, _, _ = problem(b=12, v=1, n=8, k=3, snr_db=12, double=False)
    root = problem(b=12, n=8, k=8, seed=1, double=False)[1]
    s = 0.05 * root @ root.mH + 0.01 * torch.eye(8)
    return [x.unflatten(0, (2, 3, 2)) for x in (y[:, 0], h, s)]


@pytest.mark.parametrize(("output", "hard_out"), [("bit", False), ("bit", True), ("symbol", True)])
@pytest.mark.parametrize("white", [False, True])
def test_around_lmmse_it_equals_sionnas_detector(output, hard_out, white):
    y, h, s = coloured()
    s = s * torch.eye(8) if white else s
    theirs = mimo.LinearDetector(
        "lmmse", output, "maxlog" if hard_out else "app", "qam", 4, hard_out=hard_out
    )
    ours = unfold.SionnaAdapter(unfold.detector("lmmse"), output, hard_out)
    torch.testing.assert_close(ours(y, h, s), theirs(y, h, s), atol=2e-2, rtol=1e-3)


def test_symbol_logits_are_log_probabilities_in_sionnas_order():
    logits = unfold.SionnaAdapter(unfold.detector("lmmse", "qpsk"), "symbol")(*coloured())
    theirs = mimo.LinearDetector("lmmse", "symbol", "app", "qam", 2)(*coloured())
    torch.testing.assert_close(logits.exp(), theirs.softmax(-1), atol=1e-3, rtol=0)


def test_leading_axes_broadcast_and_bad_input_is_refused():
    y, h, s = coloured()
    adapter = unfold.SionnaAdapter(unfold.detector("lmmse"))
    torch.testing.assert_close(
        adapter(y, h, s[0, 0, 0])[0, 0, 0], adapter(y[0, 0, 0], h[0, 0, 0], s[0, 0, 0])
    )
    with pytest.raises(unfold.UnfoldError, match="positive definite"):
        adapter(y, h, 0 * s)
    with pytest.raises(unfold.UnfoldError, match="N, K"):
        adapter(y, h.mT, s)


@pytest.mark.parametrize("interferer", [False, True])
def test_it_works_inside_sionnas_ofdm_detector(interferer):
    """A second cell's users, whom this receiver does not decode, colour the noise."""
    config.seed = 0
    association = [[1] * 4 + [0] * 4, [0] * 4 + [1] * 4] if interferer else [[1] * 4]
    users = len(association[0])
    grid = ofdm.ResourceGrid(4, 24, 30e3, num_tx=users)
    streams = mimo.StreamManagement(torch.tensor(association).numpy(), 1)
    bits = BinarySource()([2, users, 1, grid.num_data_symbols * 4])
    x = ofdm.ResourceGridMapper(grid)(Mapper("qam", 4)(bits))
    h = torch.randn(2, len(association), 16, users, 1, 4, 24, dtype=torch.complex64)
    y = (h * x[:, None, None]).sum((3, 4))
    inputs = y + 0.8**0.5 * torch.randn_like(y), h, torch.tensor(0.0), torch.tensor(0.8)
    adapter = unfold.SionnaAdapter(unfold.load("uma-16qam-best"), "bit")
    ours, ep = (
        ofdm.OFDMDetector(each, "bit", grid, streams)(*inputs)
        for each in (adapter, mimo.EPDetector("bit", 4))
    )
    wrong, wrong_ep = (((llr > 0) != bits.bool()).sum() for llr in (ours, ep))
    assert ours.shape == bits.shape
    assert 20 < wrong < 1.25 * wrong_ep


def test_the_example_link_runs_and_decodes(capsys):
    runpy.run_path(str(ROOT / "examples/coded_link.py"))
    lost = re.findall(r"(\d+) of 128 codewords lost", capsys.readouterr().out)
    assert len(lost) == 2
    assert int(lost[1]) <= int(lost[0]) + 13 < 64


@pytest.mark.slow
def test_the_pusch_example_beats_sionnas_receiver(capsys):
    runpy.run_path(str(ROOT / "examples/pusch.py"))
    lmmse, soft = map(int, re.findall(r"(\d+) of 128", capsys.readouterr().out))
    assert soft < lmmse / 2


def test_whole_grids_are_refused_with_the_remedy():
    y, h = torch.zeros(1, 1, 4, 14, 12), torch.zeros(1, 1, 4, 2, 1, 14, 12)
    with pytest.raises(unfold.UnfoldError, match="for_pusch"):
        unfold.SionnaAdapter(unfold.load("search"))(y, h, torch.zeros(()), torch.ones(()))


def test_a_plain_variance_is_a_white_covariance():
    y, h, _ = coloured()
    adapter, variances = (
        unfold.SionnaAdapter(unfold.detector("ep")),
        torch.linspace(0.1, 1, 6).view(3, 2),
    )
    for plain in (0.1, variances):
        s = torch.as_tensor(plain)[..., None, None] * torch.eye(8, dtype=y.dtype)
        torch.testing.assert_close(adapter(y, h, plain), adapter(y, h, s), atol=1e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["guided", "soft", "search", "lmmse", "apsm_l1"])
def test_it_compiles_to_one_graph(name):
    torch.compiler.reset()
    arguments = {"lmmse": {"backend": "torch"}, "apsm_l1": {"layers": 2}}.get(name)
    adapter = unfold.SionnaAdapter(
        unfold.detector(name, **arguments) if arguments else unfold.load(name)
    )
    compiled, (y, h, s) = torch.compile(adapter, fullgraph=True, backend="aot_eager"), coloured()
    calls = [(y, h, s), (y, h, 0.1)] + [(y, h, s, torch.ones(2, 3, 2, 3, 4))] * (name != "apsm_l1")
    for inputs in calls:
        torch.testing.assert_close(compiled(*inputs), adapter(*inputs), atol=1e-2, rtol=1e-2)


def test_a_real_matrix_is_a_covariance_even_in_the_shape_of_the_vectors():
    y, h, _, _ = problem(b=16, v=1, n=4, k=2, double=False)
    y, h, adapter = y.view(4, 4, 4), h.view(4, 4, 4, 2), unfold.SionnaAdapter(unfold.load("soft"))
    for s in (0.1 * torch.eye(4), 0.1 * torch.eye(4) + 0.02):
        torch.testing.assert_close(adapter(y, h, s), adapter(y, h, s.to(y.dtype)))
    for variances in (torch.full((4, 4), 0.1), torch.linspace(0.1, 1, 16).view(4, 4)):
        expected = adapter.detector.llr(y, h, variances)
        torch.testing.assert_close(adapter(y, h, variances), expected)
