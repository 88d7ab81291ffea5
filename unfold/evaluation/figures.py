"""The plots. Colour, marker and dash all differ, so that they also read in grey."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from unfold.evaluation.results import Row, by_detector

COLOURS: tuple[str, ...] = (
    "#D55E00",
    "#0072B2",
    "#009E73",
    "#000000",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#777777",
)
COLOURS += ("#5D3A9B", "#8C510A")
LONG = 60  # more layers than this get a logarithmic axis
MARKERS = "osD^P*X<>ph"
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
SYMBOLS = {
    "mu": "μ",
    "beta": "β",
    "tau": "τ",
    "rho": "ρ",
    "gamma": "γ",
    "theta": "θ",
    "phi": "φ",
    "xi": "ξ",
}


def rate_by_snr(rows: Sequence[Row], rate: str = "ser") -> Figure:
    """Plot an error rate with its intervals. A point without errors is hollow, at its bound."""
    figure, axes = _single("SNR (dB)", rate)
    for n, (name, group) in enumerate(by_detector(rows).items()):
        _points(axes, group, [row["snr_db"] for row in group], rate, _style(n, name))
    axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10]))
    return _with_legend(figure, axes, rows)


def ser_by_time(rows: Sequence[Row]) -> Figure:
    """Plot the SER against the time for one vector, from the rows of one SNR."""
    figure, axes = _single("Time per vector (µs)", "ser", rows)
    for n, row in enumerate(rows):
        style = _style(n, row["detector"]) | {"linestyle": "none", "markersize": 7}
        _points(axes, [row], [1e6 * row["seconds_per_vector"]], "ser", style)
    axes.set_xscale("log")
    return _with_legend(figure, axes, rows)


def ser_by_layer(rows: Sequence[Row]) -> Figure:
    """Plot the SER after each layer, from the rows of one SNR. Without layers, it is flat."""
    figure, axes = _single("Layer", "ser", rows)
    depth = max(len(row["ser_by_layer"]) for row in rows)
    for n, row in enumerate(rows):
        ser = [value or math.nan for value in row["ser_by_layer"]]
        ser = ser * depth if len(ser) == 1 else ser
        spacing = np.geomspace if depth > LONG else np.linspace
        marks = sorted({min(int(at * 1.04**n), len(ser)) - 1 for at in spacing(1, depth, 8)})
        axes.plot(range(1, len(ser) + 1), ser, markevery=marks, **_style(n, row["detector"]))
    if depth > LONG:
        axes.set_xscale("log")
    return _with_legend(figure, axes, [])


def schedules(documents: Mapping[str, Mapping[str, Any]]) -> Figure:
    """Plot each sequence of each schedule against the layer."""
    panels: dict[str, list[tuple[int, str, list[float]]]] = {}
    for n, (label, document) in enumerate(documents.items()):
        for name, values in document.items():
            if isinstance(values, list) and name != "llr":
                panels.setdefault(name, []).append((n, label, values))
    height = math.ceil(len(panels) / 2)
    figure = Figure((7, 0.5 + 1.8 * height), layout="constrained")
    handles = {}
    for index, (name, curves) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(height, 2, index, xlabel="Layer", ylabel=SYMBOLS.get(name, name))
        for n, label, values in curves:
            style: dict[str, Any] = _style(n, label) | {
                "markersize": 2,
                "linestyle": "none",
            }
            (handles[label],) = axes.plot(range(1, len(values) + 1), values, **style)
        every = [value for _, _, values in curves for value in values]
        if name != "mu" and 0 < 20 * min(every) < max(every):
            axes.set_yscale("log")
        axes.grid(alpha=0.3)
    figure.legend(
        handles=list(handles.values()), loc="outside upper center", ncols=3, frameon=False
    )
    return figure


def _style(n: int, name: str) -> dict[str, Any]:
    return {
        "color": COLOURS[n % len(COLOURS)],
        "marker": MARKERS[n % len(MARKERS)],
        "linestyle": DASHES[n % len(DASHES)],
        "markersize": 5,
        "linewidth": 1.3,
        "label": str(name).replace("$", r"\$").lstrip("_"),
    }


def _single(x: str, rate: str, at: Sequence[Row] = ()) -> tuple[Figure, Axes]:
    figure = Figure((7, 4.2), layout="constrained")
    y = {"ser": "Symbol error rate", "bler": "Block error rate"}[rate]
    axes = figure.add_subplot(
        xlabel=x, ylabel=f"{y} at {at[0]['snr_db']:g} dB" if at else y, yscale="log"
    )
    axes.grid(alpha=0.4)
    axes.grid(which="minor", alpha=0.12)
    return figure, axes


def _points(
    axes: Axes, rows: Sequence[Row], x: Sequence[float], rate: str, style: dict[str, Any]
) -> None:
    axes.plot(x, [row[rate] or math.nan for row in rows], **style)
    for at, row in zip(x, rows, strict=True):
        low, high = row[f"{rate}_low"], row[f"{rate}_high"]
        if row[rate]:
            # With few drops the lower end is near zero; the bar then runs off the plot.
            axes.add_artist(Line2D([at, at], [low, high], color=style["color"], linewidth=0.8))
            axes.update_datalim([(at, max(low, row[rate] / 10)), (at, high)])
        else:
            axes.plot(at, high, marker="v", color=style["color"], markerfacecolor="none")


def _with_legend(figure: Figure, axes: Axes, rows: Sequence[Row]) -> Figure:
    if any(not row["errors"] for row in rows):
        axes.plot([], [], "v", color="black", markerfacecolor="none", label="no errors: bound")
    figure.legend(loc="outside right upper", frameon=False, fontsize=9, handlelength=3)
    return figure
