"""Textbook curves, Eb/N0, estimated channels, and the SNR that a detector needs."""

import math

import numpy as np
import pytest
from commands import ROOT
from scipy import optimize, stats

import unfold
from unfold.channels.link import draw_symbols, transmit
from unfold.channels.rayleigh import Rayleigh
from unfold.channels.scattered import Scattered
from unfold.constellation import Constellation
from unfold.evaluation import figures
from unfold.evaluation.crossing import crossing
from unfold.evaluation.results import Results
from unfold.evaluation.styles import KNOWN, Styles
from unfold.evaluation.table import table

pytestmark = pytest.mark.usefixtures("_without_plots")


def evaluate(folder, antennas, users, *keys):
    system = ["data=iid", f"data.antennas={antennas}", f"data.users={users}", "modulation=qpsk"]
    return unfold.evaluate(*system, "detail_vectors=0", f"run_dir={folder}", *keys)


def sent(source, snr_db, channels=2000):
    rng, matrices = np.random.default_rng(0), source.open("test").in_order(0, channels)[1]
    s = draw_symbols(Constellation("16qam"), (channels, 4, source.size()[1]), rng)
    return matrices, transmit(source, matrices, s, snr_db, rng)


@pytest.mark.slow
@pytest.mark.parametrize(("antennas", "users", "ebn0_db"), [(1, 1, 7), (4, 1, 0), (4, 3, 3)])
def test_zero_forcing_with_fixed_noise_has_the_ber_of_diversity(antennas, users, ebn0_db, tmp_path):
    keys = ["data.normalize=none", "data.noise=fixed", "data.test_drops=40000", "min_vectors=40000"]
    report = evaluate(tmp_path, antennas, users, *keys, "detectors=zf", f"ebn0_db={ebn0_db}")
    (row,), order, ebn0 = report.rows, antennas - users + 1, 10 ** (ebn0_db / 10)
    p = (1 - math.sqrt(ebn0 / (1 + ebn0))) / 2  # Proakis, Digital Communications
    ber = p**order * sum(math.comb(order - 1 + n, n) * (1 - p) ** n for n in range(order))
    width = row["ber_high"] - row["ber_low"]
    assert abs(row["ber"] - ber) < width < 0.3 * ber
    assert (row["ebn0_db"], row["snr_db"]) == pytest.approx(
        (ebn0_db, ebn0_db + 10 * math.log10(2 * users))
    )
    assert "Eb/N0 dB" in str(report)
    assert "E_b" in report.figures()["ber_vs_snr"].axes[0].get_xlabel()


def test_eb_n0_counts_the_code_rate_and_excludes_snr_db(tmp_path):
    keys = ["link=coded", "coded.drops=2", "coded.rate=0.5", "coded.ofdm_symbols=60", "ebn0_db=3"]
    assert evaluate(tmp_path / "a", 4, 2, *keys).rows[0]["snr_db"] == pytest.approx(6.0103)
    with pytest.raises(unfold.UnfoldError, match="leave out one"):
        evaluate(tmp_path / "b", 4, 2, "ebn0_db=3", "snr_db=3")


@pytest.mark.parametrize(
    "source",
    [
        Rayleigh(antennas=4, users=3, noise="fixed", power_spread_db=20),
        Scattered(antennas=4, users=3, noise="fixed", normalize="none", test_drops=2000),
    ],
)
def test_fixed_noise_is_one_variance_that_meets_the_snr_on_average(source):
    _, (_, h, noise_var, _) = sent(source, 10)
    assert len(noise_var.unique()) == 1
    assert h.abs().square().sum(2).mean() / noise_var[0] == pytest.approx(10, rel=0.04)


def test_pilots_give_the_error_of_least_squares_and_the_noise_counts_it(tmp_path):
    source = Rayleigh(antennas=8, users=4, normalize="none", noise="fixed", pilots=8)
    matrices, (y, h, noise_var, s) = sent(source, 10)
    assert np.var(h.numpy() - matrices) == pytest.approx(0.4 / 8, rel=0.03)
    assert (y - s @ h.mT).abs().square().mean().item() == pytest.approx(
        noise_var[0].item(), rel=0.03
    )
    with pytest.raises(unfold.UnfoldError, match="pilots=4 or more"):
        evaluate(tmp_path, 8, 4, "data.pilots=3")


def test_refining_finds_the_closed_forms_snr_and_wide_points_give_none(tmp_path):
    wide = evaluate(tmp_path, 1, 1, "detectors=lmmse", "snr_db=[2,13]", "vectors=100")
    assert wide.results.required_snr_db()["lmmse"] == {"0.01": None, "0.001": None}
    assert "refine=true" in str(wide)
    fine = unfold.evaluate(f"resume={tmp_path}", "refine=true").results
    for target, found in fine.crossings()["lmmse"].items():
        exact = optimize.brentq(
            lambda x, at=target: 1 - stats.norm.cdf(10 ** (x / 20)) ** 2 - float(at), 0, 20
        )
        assert found.low < exact < found.high < found.low + 0.8


@pytest.mark.parametrize(
    ("doubt", "text"), [(1.01, "10.50 ± 0.04"), (1.5, "10.5 ± 0.3"), (30, "?")]
)
def test_only_the_digits_that_the_interval_supports_are_printed(doubt, text):
    rows = [
        {"detector": "d", "snr_db": snr_db, "errors": 9}
        | {"ser": ser, "ser_low": ser / doubt, "ser_high": ser * doubt}
        for snr_db, ser in ((10, 0.025), (11, 0.004))
    ]
    assert f"  {text}  " in table(Results(rows))


def test_a_point_without_errors_widens_the_interval_to_its_neighbour():
    rows = [
        {"snr_db": 9, "bler": 0.3, "bler_low": 0.25, "bler_high": 0.35},
        {"snr_db": 10, "bler": 0, "bler_low": 0, "bler_high": 0.002},
    ]
    found = crossing(rows, "bler", 0.1)
    assert found.low <= 9 < found.snr_db < found.high < 10
    assert crossing([rows[0], rows[1] | {"bler_high": 0.3}], "bler", 0.1) is None


def test_any_two_detectors_differ_in_colour_marker_and_dash():
    for first in [*KNOWN, "mine"]:
        for second in KNOWN.keys() - {first}:
            a, b = map(Styles([first, second]), (first, second))
            assert math.dist(*(bytes.fromhex(x["color"][1:]) for x in (a, b))) >= 70
            assert a["marker"] != b["marker"]
            assert a["linestyle"] != b["linestyle"]


@pytest.mark.parametrize("layers", [1, 3, 10, 20])
def test_layers_have_whole_ticks(layers):
    ticks = figures.schedules({"a": {"mu": [1.0] * layers}}).axes[0].get_xticks()
    assert all(tick.is_integer() for tick in ticks)


@pytest.mark.slow
def test_bpsk_says_that_it_is_widely_linear_and_how_to_get_the_textbook_curve(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("unfold.runs.evaluation.draw", lambda *_: None)
    names = {}
    exec(
        (ROOT / "docs/reference/baselines.md").read_text().split("```")[1].removeprefix("python"),
        names,
    )
    assert "With BPSK, zf is widely linear" in str(names["results"])
    keys = [
        "data=iid",
        "data.antennas=2",
        "data.users=2",
        "data.normalize=none",
        "data.noise=fixed",
    ]
    qpsk = unfold.evaluate(*keys, "modulation=qpsk", "ebn0_db=10", "detectors=[zf]")
    assert "widely" not in str(qpsk)
    rates = {row["detector"]: row["ber"] for row in names["results"].rows}
    textbook = (1 - (10 / 11) ** 0.5) / 2  # one branch of Rayleigh fading
    assert [rates["textbook_zf"], qpsk.rows[0]["ber"]] == pytest.approx([textbook] * 2, rel=0.12)
    assert rates["zf"] < 0.4 * textbook
