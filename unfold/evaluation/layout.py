"""What makes a plot legible: ticks and numbers that do not overlap, and a legend that fits."""

import io
import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import Bbox

COLUMN_INCHES = 3.5  # of IEEE's journals, which ask for about 8 points in a font such as Times
JOURNAL_FONT: dict[str, Any] = {"family": "STIXGeneral", "size": 8, "math_fontfamily": "stix"}
Numbered = tuple[str, float, float, str]  # the text, the x and y of its point, and its colour


class Plot(Figure):
    """A figure that Jupyter shows without pyplot."""

    def _repr_png_(self) -> bytes:
        out = io.BytesIO()
        self.savefig(out, format="png", dpi=110)
        return out.getvalue()


class _LogTicks(LogLocator):
    """As many round numbers as the axis has room for, however few decades it spans."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        axis: Any = self.axis
        room, decades = max(2, axis.get_tick_space()), math.log10(vmax / vmin) if vmin > 0 else 9
        if decades < 0.8:
            ticks = MaxNLocator(min(5, max(2, room // 2)), steps=[1, 2, 5, 10])
            return [x for x in ticks.tick_values(vmin, vmax) if x > 0]
        if decades < 2.2 and 4 * decades <= room:
            return LogLocator(subs=(1, 2, 5), numticks=99).tick_values(vmin, vmax)
        if decades < 2:  # Powers of ten alone could leave a single tick.
            return LogLocator(subs=(1, 3), numticks=99).tick_values(vmin, vmax)
        return LogLocator(numticks=room).tick_values(vmin, vmax)


class _LogLabels(LogFormatterSciNotation):
    """Plain numbers where they are short, and powers of ten elsewhere."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        if low > 1e-3 and high < 1e5:
            return f"{x:.6g}"
        digits, power = f"{x:.5e}".split("e")
        factor = "" if float(digits) == 1 else rf"{float(digits):g}\times"
        return rf"$\mathdefault{{{factor}10^{{{int(power)}}}}}$"


def logarithmic(axis: Axis) -> None:
    """Give an axis a logarithmic scale. Matplotlib's own labels overlap on a short one."""
    axes: Any = axis.axes
    (axes.set_xscale if axis is axes.xaxis else axes.set_yscale)("log")
    axis.set_major_locator(_LogTicks())
    axis.set_major_formatter(_LogLabels())
    axis.set_minor_formatter(NullFormatter())


def whole_ticks() -> MaxNLocator:
    """Return ticks for an axis that counts."""
    return MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)


def with_legend(
    figure: Figure, of: Iterable[Axes], *, column: bool = False, height: float = 2.6
) -> Figure:
    """Add a legend beside the plots, and grow the figure until all of it shows.

    For a journal's `column` the legend goes below, and the plots are `height` inches high.
    """
    entries: dict[tuple[str, str], Any] = {}
    for axes in of:
        for line, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault((label, str(line.get_color())), line)  # type: ignore[attr-defined]
    look: dict[str, Any] = {"loc": "outside right upper", "fontsize": 8.5, "handlelength": 4}
    if column:
        _in_journal_type(figure)
        look = {"loc": "outside lower center", "prop": JOURNAL_FONT, "handlelength": 3.5}
    labels = [textwrap.fill(label, 48 if column else 32) for label, _ in entries]
    legend = figure.legend(entries.values(), labels, frameon=False, labelspacing=0.3, **look)
    needed = legend.get_window_extent().height / figure.dpi
    if column:
        figure.set_size_inches(COLUMN_INCHES, height + needed)
    else:
        figure.set_figheight(max(figure.get_figheight(), needed + 0.3))
    return figure


def number_points(axes: Axes, numbers: Sequence[Numbered]) -> None:
    """Write each number beside its point, where it covers no other. The plot must be complete."""
    if not numbers:
        return
    figure: Any = axes.figure
    figure.draw_without_rendering()
    centres = axes.transData.transform([(x, y) for _, x, y, _ in numbers])
    taken = [Bbox([centre, centre]).padded(3 * figure.dpi / 72) for centre in centres]
    font = axes.xaxis.label.get_fontproperties().get_family()
    look: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center"}
    for text, x, y, colour in numbers:
        note = axes.annotate(text, (x, y), (0, 0), color=colour, size=8, family=font, **look)
        note.set_in_layout(False)
        for n in range(40):  # The places lie on a spiral around the point.
            angle, reach = (2 * n + 1 + n // 4 % 2) * math.pi / 4, 10 + 4 * (n // 8)
            note.set_position(((reach + len(text)) * math.cos(angle), reach * math.sin(angle)))
            box = note.get_window_extent()
            inside = axes.bbox.contains(*box.min) and axes.bbox.contains(*box.max)
            if inside and not box.count_overlaps(taken):
                break
        taken.append(box.padded(1))


def _in_journal_type(figure: Figure) -> None:
    """The caption takes the place of the title."""
    for axes in figure.findobj(lambda artist: hasattr(artist, "tick_params")):
        axes.tick_params(which="both", labelsize=8, labelfontfamily="STIXGeneral")  # type: ignore[attr-defined]
    for axes in figure.axes:
        axes.set_title("", loc="left")
    for text in figure.findobj(Text):
        text.set_fontproperties(JOURNAL_FONT)  # type: ignore[arg-type]
