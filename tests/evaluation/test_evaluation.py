import numpy as np
import pytest
import torch
from scipy import stats
from sionna.phy.fec.ldpc import LDPC5GDecoder

import unfold
from unfold.channels.rayleigh import Rayleigh
from unfold.constellation import Constellation
from unfold.detectors.baselines.lmmse import Lmmse
from unfold.evaluation.coded import Code, measure_coded
from unfold.evaluation.intervals import Tally
from unfold.evaluation.monte_carlo import measure
from unfold.evaluation.results import Results
from unfold.evaluation.settings import Coded, MonteCarlo
from unfold.evaluation.table import table


def rows(detectors, snr_db, source=None, **settings):
    source = source or Rayleigh(antennas=4, users=1)
    return measure(
        detectors, source, source.open("test"), MonteCarlo(snr_db=[snr_db], **settings), snr_db
    )


@pytest.mark.parametrize(
    ("drops", "vectors", "rate", "spread", "burst"),
    [
        (1000, 10, 1e-2, 0, 1),
        (300, 30, 2e-2, 1.0, 4),
        (1000, 50, 1e-3, 2.0, 6),
        (20, 200, 1e-2, 1.0, 3),
        (500, 20, 1e-4, 0.5, 4),
    ],
)
def test_intervals_cover_the_truth_when_errors_come_in_bursts(drops, vectors, rate, spread, burst):
    rng, hits, widths = np.random.default_rng(0), 0, []
    for _ in range(400):
        severity = (
            rng.gamma(1 / spread**4, spread**4, (drops, 1)) if spread else np.ones((drops, 1))
        )
        tally = Tally(drops, 16)
        tally.add(
            np.arange(drops), burst * (rng.random((drops, vectors)) < severity * rate * 16 / burst)
        )
        ser = tally.summary("ser")
        hits += ser["ser_low"] <= rate <= ser["ser_high"]
        widths.append((tally.errors / tally.chances, ser["ser_high"] - ser["ser_low"]))
    estimates, width = np.array(widths).T
    assert hits / 400 >= 0.93
    assert np.median(width) < 2 * 3.92 * estimates.std()  # and not by being wide


def test_one_user_has_the_error_rates_and_information_of_the_gaussian_channel():
    (row,) = rows({"lmmse": Lmmse("qpsk")}, 0, min_vectors=40000, detail_vectors=40000)
    ber = stats.norm.sf(2)  # four antennas give Es/N0 = 4
    assert row["ber_low"] < ber < row["ber_high"]
    assert row["ser_low"] < 1 - (1 - ber) ** 2 < row["ser_high"]
    information = 1 - stats.norm(8, 4).expect(lambda llr: np.logaddexp(0, -llr)) / np.log(2)
    assert row["mutual_information"] == pytest.approx(information, abs=0.005)
    assert row["ser_by_layer"] == [row["ser"]]


def test_detectors_see_the_same_data_until_the_target_or_the_cap():
    twins = {"a": Lmmse("qpsk"), "b": Lmmse("qpsk")}
    a, b = rows(twins, 0, min_vectors=0, target_errors=100)
    assert 100 <= a["errors"] == b["errors"] < 160
    quiet = rows(twins, 30, max_vectors=2500)
    assert (quiet[0]["vectors"], quiet[0]["errors"]) == (2500, 0)
    assert quiet[0]["ser_high"] == pytest.approx(3.69 / 2500, rel=0.01)
    assert "0 to 1.47e-03" in table(Results(quiet))


def test_divergence_is_counted_and_reported():
    class Diverging(Lmmse):
        def estimate(self, y, h, noise_var):
            x = super().estimate(y, h, noise_var)
            x[::10] = torch.inf
            return x

    (row,) = rows({"d": Diverging("qpsk")}, 30, max_vectors=1000)
    assert (row["diverged"], row["ser"], row["ber"]) == (100, 0.1, 0.1)
    assert "diverged" in table(Results([row]))


def test_the_required_snr_is_interpolated_and_never_extrapolated(tmp_path):
    points = [
        {"detector": "=x", "snr_db": snr, "ser": ser} for snr, ser in ((13, 2e-3), (11, 5e-2))
    ]
    assert Results(points).required_snr_db() == {"=x": {"0.01": pytest.approx(12), "0.001": None}}
    Results(points).write(tmp_path)
    assert (tmp_path / "results.csv").read_text().splitlines()[1] == "'=x,13,0.002"


def test_the_coded_link_loses_all_below_capacity_and_none_well_above():
    source, coded = (
        Rayleigh(antennas=8, users=2),
        Coded(rate=0.75, ofdm_symbols=60, drops=10, decoder_iterations=10),
    )
    arguments = (
        {"lmmse": unfold.detector("lmmse")},
        source,
        source.open("test"),
        MonteCarlo(snr_db=[0]),
        coded,
    )
    assert [measure_coded(*arguments, snr_db)[0]["bler"] for snr_db in (-3, 11)] == [1, 0]


def test_stopping_finished_blocks_decodes_as_sionna_does():
    code = Code(
        Coded(rate=0.75, ofdm_symbols=60, drops=1, decoder_iterations=15), Constellation("16qam"), 1
    )
    generator = torch.Generator().manual_seed(0)
    message = torch.randint(2, (30, 4, code.k), generator=generator).float()
    signs = 2.0 * code.encode(message) - 1
    llr = 5.5 * signs + 11**0.5 * torch.randn(signs.shape, generator=generator)
    decoded = code.decoded(llr)
    theirs = LDPC5GDecoder(code.encoder, num_iter=15, device="cpu")(code._by_user(llr))
    lost = (decoded.message != message).any(-1)
    assert 10 < lost.sum() < 80
    assert (lost != (theirs != message).any(-1)).sum() <= 1
    assert not (decoded.finished & lost).any()
    again = code.decoded(0 * llr, decoded)  # a later pass leaves the finished blocks alone
    assert torch.equal(again.finished, decoded.finished)
    assert torch.equal(again.message[again.finished], message[again.finished])
