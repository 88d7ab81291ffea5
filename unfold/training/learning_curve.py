"""The learning curve."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unfold.evaluation.figures import Plot
from unfold.training.settings import STAGE_NAMES

LOOKS = {"backprop": ("#0072B2", "o"), "smoothed": ("#D55E00", "s")}


def learning_curve(history: Sequence[Mapping[str, Any]], best: int, by_information: bool) -> Figure:
    """Plot the validation's headline and the mean loss of each round, against the step."""
    figure = Plot((7, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    top.plot([row["step"] for row in history], [row["headline"] for row in history], color="grey")
    for stage, group in groupby(history, lambda row: row["stage"]):
        rows, (colour, marker) = list(group), LOOKS.get(stage, ("black", "D"))
        steps, look = [row["step"] for row in rows], {"color": colour, "marker": marker, "ms": 4}
        label = STAGE_NAMES.get(stage, "start")
        top.plot(steps, [row["headline"] for row in rows], ls="", label=label, **look)
        bottom.plot(steps, [row["loss"] for row in rows], **look)
    if not history[0]["step"]:  # a run that an earlier release began has no first rounds
        kept = history[best]
        top.plot(kept["step"], kept["headline"], "o", ms=12, mfc="none", mec="black", label="kept")
    measure = "mutual information" if by_information else "SER, geometric mean"
    top.set(ylabel=f"Validation {measure}", yscale="linear" if by_information else "log")
    top.legend(frameon=False)
    bottom.set(xlabel="Step", ylabel="Loss")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in (top, bottom):
        axes.grid(which="both", alpha=0.3)
    return figure
