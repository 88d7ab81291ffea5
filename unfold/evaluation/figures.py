"""The plots."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from unfold.detectors.catalogue import algorithms
from unfold.evaluation.layout import Plot, logarithmic, number_points, whole_ticks, with_legend
from unfold.evaluation.results import Row, averaged_over, by_detector, one_error
from unfold.evaluation.styles import Styles, display_name, family

__all__ = ["Plot"]

LONG = 60  # more layers than this get a logarithmic axis
RATES = {"ser": "Symbol error rate", "ber": "Bit error rate", "bler": "Block error rate"}
AXES = {"snr_db": "SNR (dB)", "ebn0_db": "$E_b/N_0$ (dB)"}
MARKS = {"torch": " (torch only)", "own": " (own code)"}
SPREAD: dict[str, Any] = {"linewidth": 6, "alpha": 0.3, "solid_capstyle": "butt"}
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
RHO_UNITS = {"noise": "ρ (Nσ²)", "absolute": "ρ (absolute)"}
APSM_AXES = {"mu": "μ (no unit)", "beta": "β (no unit)", "tau": r"τ ($\sqrt{E_s}$)"}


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
    figure, axes = _single(title)
    styles = styles or Styles(by_detector(rows), rows)
    draw_rates(axes, rows, rate, styles, axis)
    return _finished(figure, rows, styles)


def draw_rates(axes: Axes, rows: Sequence[Row], rate: str, styles: Styles, axis: str) -> None:
    """Draw that plot on given axes."""
    _frame(axes, AXES[axis], rate)
    other = next(name for name in AXES if name != axis)
    if other in rows[0]:
        shift = rows[0][other] - rows[0][axis]
        top = axes.secondary_xaxis("top", (lambda x: np.add(x, shift), lambda x: np.add(x, -shift)))
        top.set_xlabel(AXES[other], fontsize=8)
        top.tick_params(labelsize=8)
    for name, group in by_detector(rows).items():
        _points(axes, group, [row[axis] for row in group], rate, styles(name), _floor(rows, rate))
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))


def rate_by_key(rows: Sequence[Row], rate: str, key: str, styles: Styles, title: str) -> Figure:
    """Plot an error rate against each row's "x", at one SNR. A row that has none is a level."""
    figure, axes = _single(title)
    _frame(axes, "Layers" if key == "model.layers" else key.replace("$", r"\$"), rate, rows)
    values = list(dict.fromkeys(row["x"] for row in rows if "x" in row))
    words = not all(isinstance(x, float) for x in values)
    values = values if words else sorted(values)
    places = {x: n if words else x for n, x in enumerate(values)}
    for name, group in by_detector(rows).items():
        on = [row | {"x": x} for x in values for row in group if row.get("x", x) == x]
        style = styles(name)
        if "x" in group[0]:
            style |= {"zorder": 3} | ({"linestyle": "none"} if words else {})
        else:
            on = [on[0], on[-1]]
        _points(axes, on, [places[row["x"]] for row in on], rate, style, _floor(rows, rate))
    if words:
        names = [str(x).replace("$", r"\$") for x in values]
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
    elif 0 < 8 * values[0] <= values[-1]:
        logarithmic(axes.xaxis)
    elif all(x.is_integer() for x in values):
        axes.xaxis.set_major_locator(whole_ticks())
    return _finished(figure, rows, styles)


def ser_by_time(rows: Sequence[Row], styles: Styles | None = None, title: str = "") -> Figure:
    """Plot the SER against the time for one vector, at one SNR, with a curve for each family."""
    figure, axes = _single(title)
    _frame(axes, "Time per vector (µs)", "ser", rows)
    styles, numbered = styles or Styles(by_detector(rows), rows), []
    for name in dict.fromkeys(family(row["detector"]) for row in rows):
        group = [row for row in rows if family(row["detector"]) == name]
        group.sort(key=lambda row: row["seconds_per_vector"])
        style = styles(min(row["detector"] for row in group))
        style |= {"label": display_name(name)} if len(group) > 1 else {"linestyle": "none"}
        style["label"] += MARKS.get(group[0].get("backend", ""), "")
        style |= {"markerfacecolor": "none"} if group[0].get("backend") in MARKS else {}
        times = [1e6 * row["seconds_per_vector"] for row in group]
        _points(axes, group, times, "ser", style, floor := _floor(rows, "ser"))
        for time, row in zip(times, group, strict=True) if len(group) > 1 else ():
            label = str(row["detector"])
            number = label.partition("@")[2] or styles.numbers.get(label) or "default"
            numbered.append((str(number), time, row["ser"] or floor, style["color"]))
    if numbered:
        axes.plot([], [], " ", label="numbers: layers, paths or effort")
    logarithmic(axes.xaxis)
    number_points(_finished(figure, rows, styles).axes[0], numbered)
    return figure


def bler_by_time(rows: Sequence[Row], styles: Styles | None = None, title: str = "") -> Figure:
    """Plot the BLER after each pass against the detection time so far, at one SNR."""
    figure, axes = _single(title)
    _frame(axes, "Detection time per vector, all passes (µs)", "bler", rows)
    styles, numbered = styles or Styles(by_detector(rows), rows), []
    floor = min(one_error(row, "bler") for row in rows) / 2
    for row in rows:
        style, rates = styles(row["detector"]), row["bler_by_pass"]
        style["label"] += MARKS.get(row.get("backend", ""), "")
        times = [1e6 * seconds for seconds in row["seconds_by_pass"]]
        axes.plot(times, [rate or floor for rate in rates], markevery=[*map(bool, rates)], **style)
        for n, (time, rate) in enumerate(zip(times, rates, strict=True), 1):
            if not rate:
                axes.plot(time, floor, marker="v", color=style["color"], markerfacecolor="none")
            numbered.append((str(n), time, rate or floor, style["color"]))
    axes.plot([], [], " ", label="1, 2, …: passes of detector and decoder")
    logarithmic(axes.xaxis)
    number_points(_finished(figure, rows, styles).axes[0], numbered)
    return figure


def ser_by_layer(rows: Sequence[Row], styles: Styles | None = None, title: str = "") -> Figure:
    """Plot the SER after each layer, from the rows of one SNR. Without layers, it is flat."""
    figure, axes = _single(title)
    styles = styles or Styles(by_detector(rows), rows)
    draw_layers(axes, rows, styles)
    return _finished(figure, [{"detector": row["detector"]} for row in rows], styles)


def draw_layers(axes: Axes, rows: Sequence[Row], styles: Styles) -> None:
    """Draw that plot on given axes."""
    _frame(axes, "Layer", "ser", rows)
    depth = max(len(row["ser_by_layer"]) for row in rows)
    for n, row in enumerate(rows):
        ser = [value or math.nan for value in row["ser_by_layer"]]
        ser = ser * depth if len(ser) == 1 and row.get("layers") != 1 else ser
        spacing = np.geomspace if depth > LONG else np.linspace
        marks = sorted({min(int(at * 1.04**n), len(ser)) - 1 for at in spacing(1, depth, 8)})
        style = styles(row["detector"])
        style["label"] += " (no errors)" * (not any(row["ser_by_layer"]))
        axes.plot(range(1, len(ser) + 1), ser, markevery=marks, **style)
    if depth > LONG:
        logarithmic(axes.xaxis)
    else:
        axes.xaxis.set_major_locator(whole_ticks())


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
    styles, height = styles or Styles(documents), math.ceil(len(sequences_in(documents)) / 2)
    figure = Plot((8.5, 0.5 + 1.8 * height), layout="constrained")
    draw_sequences(figure, documents, styles)
    return with_legend(figure, figure.axes, column=styles.column, height=0.2 + 1.2 * height)


def draw_sequences(
    panel: FigureBase, documents: Mapping[str, Mapping[str, Any]], styles: Styles
) -> None:
    """Draw those plots side by side, two in a row."""
    panels = sequences_in(documents)
    for index, (name, curves) in enumerate(panels.items(), 1):
        axes = panel.add_subplot(math.ceil(len(panels) / 2), min(len(panels), 2), index)
        units = [documents[label].get("rho_unit") for label, _ in curves]
        axes.set(xlabel="Layer" * (index >= len(panels) - 1), ylabel=_with_unit(name, units))
        for label, values in curves:
            # Every other schedule is hollow. A line would hide long sequences that alternate.
            style = styles(label)
            style.update(linewidth=0.8, markersize=3.5 if len(values) <= 32 else 2)
            turns = np.count_nonzero(np.diff(np.sign(np.diff(values))))
            if len(values) > 32:
                style |= {"linestyle": "none"} if turns > 16 else {"markevery": len(values) // 5}
            if list(documents).index(label) % 2:
                style |= {"markerfacecolor": "none", "markeredgewidth": 0.6}
            axes.plot(range(1, len(values) + 1), values, **style)
        every = [value for _, values in curves for value in values]
        axes.ticklabel_format(useOffset=False)
        if name != "mu" and 0 < 20 * min(every) < max(every):
            logarithmic(axes.yaxis)
        lengths = [len(values) for _, values in curves]
        if max(lengths) > 10 * min(lengths):
            logarithmic(axes.xaxis)
        else:
            axes.xaxis.set_major_locator(whole_ticks())
        axes.grid(alpha=0.3)


def explain(axes: Axes, rows: Sequence[Row], styles: Styles) -> None:
    """Add to the legend what each other mark means, and each detector that the plot lacks."""
    if any(row.get("errors") == 0 for row in rows):
        axes.plot([], [], "v", color="black", markerfacecolor="none", label="no errors")
    if over := averaged_over(rows):
        axes.plot([], [], color="black", label=f"range over {over}", **SPREAD)
    shown = {str(row["detector"]) for row in rows}
    for label in (label for label in styles.labels if label not in shown):
        axes.plot([], [], " ", label=f"{display_name(label)}: not measured here")


def _with_unit(name: str, rho_units: Sequence[Any]) -> str:
    """Only Algorithm 1 and its variants name a unit for ρ, and only their units are known."""
    if not all(rho_units) or name not in (*APSM_AXES, "rho"):
        return SYMBOLS.get(name, name)
    rho = RHO_UNITS[rho_units[0]] if len(set(rho_units)) == 1 else "ρ (units differ)"
    return APSM_AXES.get(name, rho)


def _single(title: str) -> tuple[Figure, Axes]:
    figure = Plot((7.5, 4.4), layout="constrained")
    axes = figure.add_subplot()
    axes.set_title(title.replace("$", r"\$"), fontsize=9, loc="left")
    return figure, axes


def _frame(axes: Axes, x: str, rate: str, at: Sequence[Row] = ()) -> None:
    axes.set(xlabel=x, ylabel=f"{RATES[rate]} at {at[0]['snr_db']:.4g} dB" if at else RATES[rate])
    logarithmic(axes.yaxis)
    axes.grid(alpha=0.4)
    axes.grid(which="minor", alpha=0.12)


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
    style["label"] += " (not exact)" * any(row.get("over_budget") for row in rows)
    axes.plot(x, [row[rate] or math.nan for row in rows], **style)
    colour = style["color"]
    for at, row in zip(x, rows, strict=True):
        low, high = row[f"{rate}_low"], row[f"{rate}_high"]
        if row[rate]:
            # With few drops the lower end is near zero; the bar then runs off the plot.
            axes.add_artist(Line2D([at, at], [low, high], color=colour, linewidth=0.8))
            axes.update_datalim([(at, max(low, row[rate] / 10)), (at, high)])
        else:
            axes.plot(at, floor, marker="v", color=colour, markerfacecolor="none")
        if row.get(f"{rate}_max"):
            ends = [row[f"{rate}_min"] or floor, row[f"{rate}_max"]]
            axes.plot([at, at], ends, color=colour, **SPREAD)


def _finished(figure: Figure, rows: Sequence[Row], styles: Styles) -> Figure:
    explain(figure.axes[0], rows, styles)
    return with_legend(figure, figure.axes, column=styles.column)
