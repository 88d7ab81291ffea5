"""The learning curve."""

import math
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

from matplotlib.figure import Figure

from unfold.evaluation.layout import Plot
from unfold.evaluation.summary import STAGES, draw_learning


def rounds(history: Sequence[Mapping[str, Any]], best: int) -> list[dict[str, Any]]:
    """Return the rows of learning_curve.csv."""
    whole = bool(history) and not history[0]["step"]  # A run of an early release lacks its start.
    return [
        {
            "step": row["step"],
            "stage": row["stage"] or "start",
            "loss": row["loss"] if math.isfinite(row["loss"]) else None,
            "validation": row["headline"],
            "kept": whole and n == best,
        }
        for n, row in enumerate(history)
    ]


def learning_curve(history: Sequence[Mapping[str, Any]], best: int, by_information: bool) -> Figure:
    """Plot the validation's headline and the mean loss of each round, against the step."""
    figure = Plot((7, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    draw_learning(top, rounds(history, best), by_information=by_information)
    for stage, rows in groupby(history, lambda row: row["stage"] or "start"):
        steps, losses = zip(*((row["step"], row["loss"]) for row in rows), strict=True)
        bottom.plot(steps, losses, color=STAGES[stage][1], marker=STAGES[stage][2], ms=4)
    top.set_xlabel("")
    bottom.set(xlabel="Step", ylabel="Loss")
    bottom.grid(alpha=0.3)
    return figure
