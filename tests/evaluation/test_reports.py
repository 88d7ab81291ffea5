"""The gain in dB, the means over seeds, the LaTeX table and the plots, from rows of known rates."""

import csv
import itertools
import math
import re
import statistics

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import stats

import unfold
from unfold.evaluation import figures
from unfold.evaluation.crossing import Crossing
from unfold.evaluation.gain import answer, gains
from unfold.evaluation.latex import escaped, latex_table
from unfold.evaluation.report import Report, write_tables
from unfold.evaluation.results import Results
from unfold.evaluation.styles import Styles
from unfold.evaluation.swept import averaged, presented


def row(detector, snr_db, ser, doubt=0.02, **more):
    rates = {"ser": ser, "ser_low": ser * (1 - doubt), "ser_high": ser * (1 + doubt) or 3e-6}
    counts = {"errors": round(1e6 * ser), "symbols": 10**6}
    return {"detector": detector, "snr_db": float(snr_db), **rates, **counts, **more}


def curve(losses, points=range(4, 14)):
    """BPSK in Gaussian noise, each detector so many dB worse."""
    return [
        row(name, x, stats.norm.sf(10 ** ((x - loss) / 20)))
        for x in points
        for name, loss in losses.items()
    ]


def legend(figure):
    return [" ".join(text.get_text().split()) for text in figure.legends[0].get_texts()]


def overlapping_ticks(figure):
    FigureCanvasAgg(figure).draw()
    found = []
    for axis in (x for axes in figure.axes for x in (axes.xaxis, axes.yaxis)):
        shown = [x.label1 for x in axis._update_ticks() if x.label1.get_text()]
        assert shown
        assert len({x.get_text() for x in shown}) == len(shown)
        pairs = itertools.combinations(shown, 2)
        found += [(a, b) for a, b in pairs if a.get_window_extent().overlaps(b.get_window_extent())]
    return found


def test_the_gain_is_the_shift_between_two_curves():
    rows = curve({"learned": 1, "apsm_l1_tuned@9": 2.5, "apsm_l1": 1.7, "lmmse": 4, "ep": 0.2})
    for name, shift in {"apsm_l1_tuned@9": 1.5, "apsm_l1": 0.7, "lmmse": 3, "ep": -0.8}.items():
        gain = gains(rows)[name]
        assert gain.low < shift < gain.high < gain.low + 0.25
    tuned, paper, ahead = answer(Results(rows, curve=rows)).splitlines()
    assert tuned.startswith("Gain over the tuned constants (apsm_l1_tuned@9): 1.5")
    assert paper.startswith("Gain over the paper's 300 layers (apsm_l1): 0.7")
    assert re.fullmatch(r"Still ahead: ep by 0\.[78]\d? ± 0\.\d+ dB\.", ahead)


@pytest.mark.parametrize(
    ("loss", "words"),
    [(1.01, "No clear gain"), (0, "Loss against"), (20, "No figure in dB .* does not cross")],
)
def test_a_tie_a_loss_and_a_missing_crossing_are_called_that(loss, words):
    rows = curve({"learned": 1, "apsm_l1_tuned@9": loss})
    assert re.match(words, answer(Results(rows, curve=rows)))
    assert Crossing(-0.01, -0.2, 0.2).text() == "0.0 ± 0.3"


def sweep(**config):
    rates = {(10, 0): 0.02, (10, 1): 0.03, (10, 2): 0.07, (20, 0): 0.01, (20, 1): 0.014}
    swept = {f"l{n}s{seed}": {"model.layers": str(n), "seed": str(seed)} for n, seed in rates}
    rows = [row(x, 9, rates[key], layers=key[0]) for x, key in zip(swept, rates, strict=True)]
    rows += [row(f"apsm_l1_tuned@{n}", 9, 1 / n, layers=n) for n in (10, 20)]
    return presented(Results([*rows, row("lmmse", 9, 0.04)], {}, {"swept": swept}), config)


def test_a_mean_keeps_the_spread_apart_from_the_interval(tmp_path):
    write_tables(sweep(over="seed"), tmp_path)
    first, second, *rivals = csv.DictReader((tmp_path / "means.csv").read_text().splitlines())
    assert (first["model.layers"], first["runs"], second["runs"]) == ("10", "3", "2")
    numbers = [float(first[key]) for key in ("ser", "ser_low", "ser_high", "ser_std", "ser_max")]
    spread = statistics.stdev([0.02, 0.03, 0.07])
    assert numbers == pytest.approx([0.04, 0.04 * 0.98, 0.04 * 1.02, spread, 0.07])
    assert [x["ser_std"] for x in rivals] == ["", "", ""]
    table = (tmp_path / "results.tex").read_text()
    assert r"model.layers=10 & $4.00^{+0.08}_{-0.08}\cdot 10^{-2}$" in table
    assert r"SD over seed, $n=3$ & $2.6\cdot 10^{-2}$" in table


def test_a_plot_against_the_layers_joins_the_means_and_the_tuned_rivals():
    drawn = Report(sweep(over="seed", x="model.layers", style="ieee"), None).figures()
    figure = drawn["ser_vs_model.layers_9dB"]
    lines = {x.get_label(): x.get_xydata().ravel().tolist() for x in figure.axes[0].get_lines()}
    assert lines["Learned"] == pytest.approx([10, 0.04, 20, 0.012])
    assert lines["APSM-L1, tuned, n layers"] == pytest.approx([10, 0.1, 20, 0.05])
    assert lines["LMMSE"] == [10, 0.04, 20, 0.04]
    for each in drawn.values():
        assert not overlapping_ticks(each)
        assert each.get_figwidth() == 3.5
        assert each.bbox.contains(*each.legends[0].get_window_extent().min)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"over": "sed"}, "Did you mean seed"),
        ({"x": "layers"}, "model.layers"),
        ({"over": "seed", "x": "seed"}, "leaves nothing"),
        ({"style": "nature"}, "ieee"),
    ],
)
def test_a_key_that_was_not_swept_is_refused(keys, words):
    with pytest.raises(unfold.UnfoldError, match=words):
        sweep(**keys)
    assert len(averaged(sweep()).rows) == 8


def test_a_label_stays_text_in_latex():
    assert escaped("my_det 50% & #1") == r"my\_det 50\% \& \#1"
    assert escaped("ℓ₁, μ--x") == r"$\ell$\textsubscript{1}, $\mu$-{}-x"
    rng = np.random.default_rng(0)
    for _ in range(200):
        label = "x" + "".join(rng.choice(list("\\{}$&#^_~%[]*<>|\n a"), 8))
        table = latex_table(Results([row(label, 9, 0.1), row("lmmse", 9, 0)], {}, {"title": label}))
        line = next(x for x in table.splitlines() if x.startswith("x"))
        cell = re.sub(r"\\[#$%&_{}]|\\text[a-z]+\{\}|\{[\[*]\}", "", line.rpartition(" & $")[0])
        assert not set(cell) & set("\\{}$&#^_~%<>|")
        assert table.partition(r"\begin{tabular}")[0].count("\n") == 2
    assert r"LMMSE & $<3.0\cdot 10^{-6}$" in table


def test_many_schedules_leave_no_curve_out():
    labels = [*(f"seed={n}" for n in range(17)), "apsm_l1@20", "apsm_l1", "lmmse"]
    rows = [row(x, snr, 0.1 / snr + n / 1000) for snr in (8, 9) for n, x in enumerate(labels)]
    figure = Report(Results(rows), None).figures()["ser_vs_snr"]
    assert len(legend(figure)) == 20
    assert "APSM-L1, untrained, 20 layers" in legend(figure)
    FigureCanvasAgg(figure).draw()
    assert figure.bbox.contains(*figure.legends[0].get_window_extent().min)


def test_a_legend_tells_the_depths_apart():
    depths = {"learned": 1, "apsm_l1@1": 1, "apsm_l1": 300, "ep": 10, "ep@2": 2}
    rows = [row(name, 9, 0.1, layers=n) for name, n in depths.items()]
    rows += [row("kbest", 9, 0.1, paths=64), row("kbest@1", 9, 0.1, paths=1)]
    ends = [text.rpartition(", ")[2] for text in legend(figures.rate_by_snr(rows))]
    assert ends == [
        "1 layer",
        "1 layer",
        "300 layers",
        "10 layers",
        "2 layers",
        "64 paths",
        "1 path",
    ]


def test_a_legend_names_what_the_number_after_the_at_sign_has_set():
    rows = [row("learned@4", 9, 0.1, layers_mean=7.5), row("learned@8", 9, 0.1, layers=6)]
    assert legend(figures.rate_by_snr(rows)) == ["Learned, effort 4", "Learned, 8 paths"]


def test_a_detector_keeps_its_colour_and_dashes_in_any_company():
    labels = ["learned", "mine", "other", "apsm_l1@20", "apsm_l1@50", "apsm_l1_tuned@20", "ep"]
    for label in labels:
        looks = [Styles(company)(label) for company in ([label], labels, labels[::-1])]
        assert len({(look["color"], look["linestyle"]) for look in looks}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("column", [False, True])
@pytest.mark.parametrize(
    ("low", "ratio"), [(1.2, 13 / 1.2), (0.97, 1.02), (3e-3, 2.5), (2e4, 40), (0.1, 1e6)]
)
def test_tick_labels_do_not_overlap(low, ratio, column):
    values = np.geomspace(low, low * ratio, 6).tolist()
    rows = [
        row(f"ep@{n}", 9, 0.2 * low / x, seconds_per_vector=x * 1e-6)
        for n, x in enumerate(values, 1)
    ]
    styles = Styles([*(x["detector"] for x in rows), "learned"], rows, column=column)
    assert not overlapping_ticks(figures.ser_by_time(rows, styles))
    document = {"algorithm": "apsm", "beta": values, "tau": [math.sqrt(x) for x in values]}
    assert not overlapping_ticks(figures.schedules({"learned": document}, styles))
