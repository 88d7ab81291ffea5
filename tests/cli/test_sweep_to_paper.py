"""Two commands lead from a sweep to a table and a figure."""

import csv
import shlex
import shutil
import statistics
import subprocess

import pytest
from commands import ROOT, TINY, read, run
from hydra import compose, initialize_config_dir

import unfold

SHORT = ["training=backprop", "training.backprop.steps=10", "training.soft.channels=0"]
SHORT += [x for x in TINY if not x.startswith(("model.layers", "training.smoothed"))]
pytestmark = pytest.mark.usefixtures("_without_plots")


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.slow
@pytest.mark.plots
def test_two_depths_and_three_seeds_become_a_table_and_a_figure(tmp_path):
    keys = ["-m", *SHORT, "model.layers=3,6", "seed=0,1,2", "run_dir=sweep"]
    printed = run("train", *keys, cwd=tmp_path).stdout.rpartition("by job")[2]
    folder = tmp_path / "sweep"
    jobs = [read(folder / f"{n}/results.json") for n in range(6)]
    summary = table(folder / "summary.csv")
    assert [(x["model.layers"], x["seed"]) for x in summary] == [
        (n, s) for n in "36" for s in "012"
    ]
    assert [float(x["ser"]) for x in summary] == [job["rows"][0]["ser"] for job in jobs]

    scores = [job["provenance"]["validation"]["score"] for job in jobs]
    means = {3: statistics.fmean(scores[:3]), 6: statistics.fmean(scores[3:])}
    ranking = [line.split()[:2] for line in printed.partition("these:\n")[2].splitlines()[:2]]
    assert ranking == [
        [f"model.layers={n}", f"{means[n]:.3e}"] for n in sorted(means, key=means.get)
    ]

    # The printed command draws the closing tables, in which each rival stands once.
    command = shlex.split(printed.partition("evaluate.py")[2].splitlines()[0])
    run("evaluate", *command, cwd=tmp_path)
    assert (folder / "ser_vs_model.layers_9dB.pdf").read_bytes().startswith(b"%PDF")
    labels = [x["detector"] for x in table(folder / "means.csv")]
    assert labels[:4] == ["model.layers=3", "model.layers=6", "apsm_l1_tuned@3", "apsm_l1_tuned@6"]
    assert labels.count("lmmse") == 1

    # Measured anew, the jobs share their samples and get their tuned rivals.
    keys = ["schedule=sweep", "data=trained", "snr_db=9", "max_vectors=1000", "run_dir=paper"]
    run("evaluate", *keys, "over=seed", "x=model.layers", "style=ieee", cwd=tmp_path)
    paper = tmp_path / "paper"
    rates = [float(x["ser"]) for x in table(paper / "results.csv")]
    first, _, tuned, *_ = table(paper / "means.csv")
    assert float(first["ser"]) == pytest.approx(statistics.fmean(rates[:3]))
    assert float(first["ser_std"]) == pytest.approx(statistics.stdev(rates[:3]))
    assert tuned["detector"] == "apsm_l1_tuned@3"
    assert (paper / "ser_vs_model.layers_9dB.png").exists()
    assert len(unfold.evaluate(f"resume={paper}", "over=null", "x=null").rows) == len(rates)
    if shutil.which("pdflatex"):
        body = r"\usepackage{booktabs}\begin{document}\input{results.tex}\end{document}"
        (paper / "page.tex").write_text(r"\documentclass{article}" + body)
        subprocess.run(["pdflatex", "-halt-on-error", "page"], cwd=paper, check=True)


def test_a_sweep_of_evaluations_is_plotted_against_its_key(tmp_path):
    keys = ["data=iid", "data.antennas=8", "snr_db=8", "detectors=[lmmse,ep]", "max_vectors=1000"]
    run("evaluate", "-m", *keys, "data.users=2,4", "run_dir=sweep", cwd=tmp_path)
    rows = table(tmp_path / "sweep/summary.csv")
    assert [x["data.users"] for x in rows] == ["2", "2", "4", "4"]
    report = unfold.evaluate(f"redraw={tmp_path / 'sweep'}", "x=data.users")
    line = report.figures()["ser_vs_data.users_8dB"].axes[0].get_lines()[0]
    assert line.get_label() == "LMMSE"
    assert line.get_xydata().tolist() == [[2, float(rows[0]["ser"])], [4, float(rows[2]["ser"])]]
    with pytest.raises(unfold.UnfoldError, match="needs runs that differ"):
        unfold.evaluate(*keys, "over=seed", f"run_dir={tmp_path / 'e'}")


def test_each_variant_of_the_ablation_changes_one_thing():
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        sweep = compose("train", ["experiment=ablation"], return_hydra_config=True).hydra.sweeper
        names = sweep.params.ablation.split(",")
        configs = {x: compose("train", ["experiment=ablation", f"ablation={x}"]) for x in names}
    assert sorted(names) == sorted(x.stem for x in ROOT.glob("conf/ablation/*.yaml"))
    for name, config in configs.items():
        kind, value = name.split("_")
        model = config.model
        if kind == "hold":
            held = [x for x in ("mu", "beta", "tau", "rho") if model[x].learn == "frozen"]
            assert (config.init, model.layers, held or ["none"]) == ("apsm_l1_tuned", 50, [value])
        else:
            assert (config.init, model.perturbation, model.layers) == (None, kind, int(value))


def test_a_folder_of_single_runs_keeps_their_names_and_is_averaged(tmp_path):
    keys = ["data=iid", "data.antennas=4", "data.users=2", "detectors=[lmmse]", "snr_db=8"]
    rates = [
        unfold.evaluate(*keys, "max_vectors=1000", *seed, f"run_dir={tmp_path / name}").rows[0][
            "ser"
        ]
        for name, seed in {"a": [], "b": ["seed=1"]}.items()
    ]
    report = unfold.evaluate(f"redraw={tmp_path}", "over=seed")
    assert [row["detector"] for row in report.rows] == ["a: lmmse", "b: lmmse"]
    (mean,) = table(tmp_path / "means.csv")
    assert (mean["detector"], float(mean["ser"])) == ("lmmse", pytest.approx(sum(rates) / 2))
