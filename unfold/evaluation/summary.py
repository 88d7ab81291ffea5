"""summary.png: a training's error rates, its learned values and its learning curve."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfold.detectors.apsm.detector import PAPER_NAMES, TUNED, Apsm
from unfold.evaluation import figures
from unfold.evaluation.layout import Plot, logarithmic, whole_ticks, with_legend
from unfold.evaluation.results import Results, Row
from unfold.evaluation.styles import Styles, family
from unfold.export.document import to_document

STAGES = {
    "start": ("start", "black", "D"),
    "backprop": ("backprop", "#0072B2", "o"),
    "smoothed": ("evolution strategies", "#D55E00", "s"),
}


def summary(results: Results, styles: Styles) -> Figure:
    """Plot the four panels: two by two, or one above the other for a journal's column."""
    rows = math.ceil(len(figures.sequences_in(results.schedules)) / 2)
    more = 0.8 * max(rows - 2, 0)  # inches, for a model with over four sequences
    figure = Plot((12.5, 8 + more), layout="constrained")
    grid, heights = ((4, 1), (2, 2, 2 + more, 2)) if styles.column else ((2, 2), (4, 4 + more))
    panels: Any = figure.subfigures(*grid, squeeze=False, height_ratios=heights).flat
    traced = [row for row in results.curve if "ser_by_layer" in row and "noise_energy" in row]
    documents = _beside_the_paper(results, traced[0]["noise_energy"], styles.labels)
    values = "Learned values"
    if documents["learned"].get("rho_unit"):
        values += f" beside the paper's, whose ρ is shown at {traced[0]['snr_db']:g} dB"
    titles = ("Against the SNR, on test drops", "After each layer", values, "During training")
    for panel, letter, title in zip(panels.copy(), "abcd", titles, strict=True):
        panel.suptitle(f"({letter}) {title}", fontsize=10)
    if not styles.column:
        figure.suptitle(results.title.replace("$", r"\$"), fontsize=11)

    rates, layers, learning = (panels[n].add_subplot() for n in (0, 1, 3))
    figures.draw_rates(rates, results.curve, "ser", styles, "snr_db")
    figures.explain(rates, results.curve, styles)
    figures.draw_layers(layers, traced, styles)
    figures.draw_sequences(panels[2], documents, styles)
    if not panels[2].axes:
        panels[2].text(0.5, 0.5, "This detector has weights, and no sequences.", ha="center")
    validation = results.provenance.get("validation", {})
    if TUNED in validation:
        look = styles(next(label for label in styles.labels if family(label) == TUNED))
        learning.axhline(validation[TUNED], **look | {"marker": "", "label": "tuned constants"})
    by_information = validation.get("on", {}).get("judge") == "information"
    draw_learning(learning, results.history, by_information=by_information)
    return with_legend(figure, [rates], column=styles.column, height=8 + more)


def draw_learning(axes: Axes, history: Sequence[Row], *, by_information: bool) -> None:
    """Draw the validation against the step, from the rows of learning_curve.csv."""
    axes.plot([row["step"] for row in history], [row["validation"] for row in history], c="grey")
    for stage, rows in groupby(history, lambda row: row["stage"]):
        label, colour, marker = STAGES[stage]
        steps, scores = zip(*((row["step"], row["validation"]) for row in rows), strict=True)
        axes.plot(steps, scores, marker, color=colour, ms=4, label=label)
    for row in (row for row in history if row["kept"]):
        axes.plot(row["step"], row["validation"], "o", ms=12, mfc="none", mec="k", label="kept")
    measure = "mutual information" if by_information else "SER, geometric mean"
    axes.set(xlabel="Step", ylabel=f"Validation {measure}")
    axes.xaxis.set_major_locator(whole_ticks())
    if not by_information:
        logarithmic(axes.yaxis)
    if history:
        axes.legend(frameon=False, fontsize=8.5, ncols=2, columnspacing=1)
    axes.grid(which="both", alpha=0.3)


def _beside_the_paper(
    results: Results, noise_energy: float, labels: Sequence[str]
) -> Mapping[str, Mapping[str, Any]]:
    """Return the schedules to show. For the APSM, each ρ is in multiples of `noise_energy`, Nσ²."""
    learned = results.schedules["learned"]
    if "rho_unit" not in learned or learned.get("perturbation") not in PAPER_NAMES:
        return {"learned": {key: x for key, x in learned.items() if key != "rho_unit"}}
    name, layers = PAPER_NAMES[learned["perturbation"]], len(learned["mu"])
    paper = Apsm.of_paper(learned["perturbation"], learned["modulation"], layers).schedule()
    label = f"{name}@{layers}" if f"{name}@{layers}" in labels else name
    documents = {**results.schedules, label: to_document(replace(paper, provenance={}))}
    for label, each in documents.items():
        if each["rho_unit"] == "absolute":
            rho = [x / noise_energy for x in each["rho"]]
            documents[label] = each | {"rho_unit": "noise", "rho": rho}
    return documents
