"""The plots."""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from unfold.detectors.catalogue import algorithms
from unfold.evaluation.results import Row, by_detector, one_error
from unfold.evaluation.styles import Styles, display_name, family

LONG = 60  # more layers than this get a logarithmic axis
RATES = {"ser": "Symbol error rate", "ber": "Bit error rate", "bler": "Block error rate"}
AXES = {"snr_db": "SNR (dB)", "ebn0_db": "$E_b/N_0$ (dB)"}
MARKS = {"torch": " (torch only)", "own": " (own code)"}
NOT_BY_LAYER = ("llr", "calibration", "loads", "guide", "readout")
SYMBOLS = {
    "delta": "δ",
    "epsilon": "ε",
    "omega": "ω",
    "mu": "μ",
    "beta": "β",
    "tau": "τ",
    "rho": "ρ",
    "gamma": "γ",
    "theta": "θ",
    "phi": "φ",
    "xi": "ξ",
}


class Plot(Figure):
    """A figure that Jupyter shows without pyplot."""

    def _repr_png_(self) -> bytes:
        out = io.BytesIO()
        self.savefig(out, format="png", dpi=110)
        return out.getvalue()


def rate_by_snr(
    rows: Sequence[Row],
    rate: str = "ser",
    styles: Styles | None = None,
    title: str = "",
    axis: str = "snr_db",
) -> Figure:
    """Plot an error rate with its intervals. A point without errors is hollow, below all others.

    `axis` is "snr_db" or "ebn0_db". The other runs along the top, if the rows have it.
    """
    figure, axes = _single(AXES[axis], rate, title)
    other = next(name for name in AXES if name != axis)
    if other in rows[0]:
        shift = rows[0][other] - rows[0][axis]
        top = axes.secondary_xaxis("top", (lambda x: np.add(x, shift), lambda x: np.add(x, -shift)))
        top.set_xlabel(AXES[other], fontsize=8)
        top.tick_params(labelsize=8)
    styles, floor = styles or Styles(by_detector(rows)), _floor(rows, rate)
    for name, group in by_detector(rows).items():
        style = styles(name)
        style["label"] += " (not exact)" * any(row.get("over_budget") for row in group)
        _points(axes, group, [row[axis] for row in group], rate, style, floor)
    axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10]))
    return _with_legend(figure, axes, rows)


def ser_by_time(rows: Sequence[Row], styles: Styles | None = None, title: str = "") -> Figure:
    """Plot the SER against the time for one vector, at one SNR, with a curve for each family."""
    figure, axes = _single("Time per vector (µs)", "ser", title, rows)
    families: dict[str, list[Row]] = {}
    for row in sorted(rows, key=lambda row: row["seconds_per_vector"]):
        families.setdefault(family(row["detector"]), []).append(row)
    styles = styles or Styles(by_detector(rows))
    for name in dict.fromkeys(family(row["detector"]) for row in rows):
        group = families[name]
        label = display_name(name if len(group) > 1 else group[0]["detector"])
        label += MARKS.get(group[0].get("backend", ""), "")
        label += " (not exact)" * any(row.get("over_budget") for row in group)
        style = styles(name) | {"label": label, "linestyle": "-" if len(group) > 1 else "none"}
        style |= {"markerfacecolor": "none"} if group[0].get("backend") in MARKS else {}
        times = [1e6 * row["seconds_per_vector"] for row in group]
        _points(axes, group, times, "ser", style, _floor(rows, "ser"))
        for time, row in zip(times, group, strict=True):
            if len(group) > 1 and row["ser"]:
                number = str(row["detector"]).partition("@")[2]
                place: dict[str, Any] = {"xytext": (3, 3), "textcoords": "offset points"}
                axes.annotate(number, (time, row["ser"]), color=style["color"], size=7, **place)
    axes.set_xscale("log")
    return _with_legend(figure, axes, rows)


def bler_by_time(rows: Sequence[Row], styles: Styles | None = None, title: str = "") -> Figure:
    """Plot the BLER after each pass against the detection time so far, at one SNR."""
    figure, axes = _single("Detection time per vector, all passes (µs)", "bler", title, rows)
    styles = styles or Styles(by_detector(rows))
    floor = min(one_error(row, "bler") for row in rows) / 2
    for row in rows:
        style, rates = styles(row["detector"]), row["bler_by_pass"]
        style["label"] += MARKS.get(row.get("backend", ""), "")
        times = [1e6 * seconds for seconds in row["seconds_by_pass"]]
        axes.plot(times, [rate or floor for rate in rates], markevery=[*map(bool, rates)], **style)
        for n, (time, rate) in enumerate(zip(times, rates, strict=True), 1):
            if not rate:
                axes.plot(time, floor, marker="v", color=style["color"], markerfacecolor="none")
            place: dict[str, Any] = {"xytext": (5, 3), "textcoords": "offset points"}
            axes.annotate(str(n), (time, rate or floor), color=style["color"], size=8, **place)
    axes.plot([], [], " ", label="1, 2, …: passes of detector and decoder")
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter("{x:g}")
    return _with_legend(figure, axes, rows)


def ser_by_layer(rows: Sequence[Row], styles: Styles | None = None, title: str = "") -> Figure:
    """Plot the SER after each layer, from the rows of one SNR. Without layers, it is flat."""
    figure, axes = _single("Layer", "ser", title, rows)
    styles = styles or Styles(by_detector(rows))
    depth = max(len(row["ser_by_layer"]) for row in rows)
    for n, row in enumerate(rows):
        ser = [value or math.nan for value in row["ser_by_layer"]]
        ser = ser * depth if len(ser) == 1 else ser
        spacing = np.geomspace if depth > LONG else np.linspace
        marks = sorted({min(int(at * 1.04**n), len(ser)) - 1 for at in spacing(1, depth, 8)})
        axes.plot(range(1, len(ser) + 1), ser, markevery=marks, **styles(row["detector"]))
    if depth > LONG:
        axes.set_xscale("log")
    else:
        axes.xaxis.set_major_locator(_whole_ticks())
    return _with_legend(figure, axes, [])


def sequences_in(
    documents: Mapping[str, Mapping[str, Any]],
) -> dict[str, list[tuple[str, list[float]]]]:
    """Return, for each kind of sequence, each schedule's label and values."""
    panels: dict[str, list[tuple[str, list[float]]]] = {}
    for label, document in documents.items():
        model = algorithms().get(document.get("algorithm", ""))  # its module may not be imported
        for name, values in document.items():
            floats = isinstance(values, list) and {*map(type, values)} == {float}
            if name in model.domains if model else floats and name not in NOT_BY_LAYER:
                panels.setdefault(name, []).append((label, values))
    return panels


def schedules(documents: Mapping[str, Mapping[str, Any]], styles: Styles | None = None) -> Figure:
    """Plot each sequence of each schedule against the layer."""
    panels, styles = sequences_in(documents), styles or Styles(documents)
    height, width = math.ceil(len(panels) / 2), min(len(panels), 2)
    figure = Plot((7, 0.5 + 1.8 * height), layout="constrained")
    handles = {}
    for index, (name, curves) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(height, width, index)
        axes.set(xlabel="Layer", ylabel=SYMBOLS.get(name, name))
        for label, values in curves:
            # Every other schedule is hollow. A line would hide long sequences that alternate.
            style: dict[str, Any] = styles(label) | {
                "markersize": 4 if len(values) <= LONG else 2.5
            }
            style |= {"linewidth": 0.7} if len(values) <= 32 else {"linestyle": "none"}
            if list(documents).index(label) % 2:
                style |= {"markerfacecolor": "none", "markeredgewidth": 0.6}
            (handles[label],) = axes.plot(range(1, len(values) + 1), values, **style)
        every = [value for _, values in curves for value in values]
        if name != "mu" and 0 < 20 * min(every) < max(every):
            axes.set_yscale("log")
        lengths = [len(values) for _, values in curves]
        if max(lengths) > 10 * min(lengths):
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
        else:
            axes.xaxis.set_major_locator(_whole_ticks())
        axes.grid(alpha=0.3)
    look: dict[str, Any] = {"ncols": 3, "frameon": False, "markerscale": 1.6, "fontsize": 9}
    figure.legend(handles=list(handles.values()), loc="outside upper center", **look)
    return figure


def _whole_ticks() -> MaxNLocator:
    return MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)


def _single(x: str, rate: str, title: str, at: Sequence[Row] = ()) -> tuple[Figure, Axes]:
    figure = Plot((7.5, 4.4), layout="constrained")
    y = f"{RATES[rate]} at {at[0]['snr_db']:g} dB" if at else RATES[rate]
    axes = figure.add_subplot(xlabel=x, ylabel=y, yscale="log")
    axes.set_title(title.replace("$", r"\$"), fontsize=9, loc="left")
    axes.grid(alpha=0.4)
    axes.grid(which="minor", alpha=0.12)
    return figure, axes


def _floor(rows: Sequence[Row], rate: str) -> float:
    return float(min(row[rate] or one_error(row, rate) for row in rows) / 2)


def _points(
    axes: Axes,
    rows: Sequence[Row],
    x: Sequence[float],
    rate: str,
    style: dict[str, Any],
    floor: float,
) -> None:
    axes.plot(x, [row[rate] or math.nan for row in rows], **style)
    for at, row in zip(x, rows, strict=True):
        low, high = row[f"{rate}_low"], row[f"{rate}_high"]
        if row[rate]:
            # With few drops the lower end is near zero; the bar then runs off the plot.
            axes.add_artist(Line2D([at, at], [low, high], color=style["color"], linewidth=0.8))
            axes.update_datalim([(at, max(low, row[rate] / 10)), (at, high)])
        else:
            axes.plot(at, floor, marker="v", color=style["color"], markerfacecolor="none")


def _with_legend(figure: Figure, axes: Axes, rows: Sequence[Row]) -> Figure:
    if any(not row["errors"] for row in rows):
        axes.plot([], [], "v", color="black", markerfacecolor="none", label="no errors")
    handles, labels = axes.get_legend_handles_labels()
    labels = [textwrap.fill(label, 28) for label in labels]  # a long one would squeeze the plot
    figure.legend(
        handles, labels, loc="outside right upper", frameon=False, fontsize=8.5, handlelength=3
    )
    return figure
