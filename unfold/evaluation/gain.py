"""What learning has gained: the curves of a finished training, and its answer in dB."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import astuple

import numpy as np

from unfold.detectors.apsm.detector import PAPER_NAMES, TUNED
from unfold.detectors.modes import evaluating, reseed
from unfold.evaluation.campaign import ebn0_shift
from unfold.evaluation.counts import added_by_layer
from unfold.evaluation.crossing import Crossing, crossing, enclosing, next_point
from unfold.evaluation.monte_carlo import UncodedLink, errors_by_layer
from unfold.evaluation.point import point_rng
from unfold.evaluation.results import Results, Row, by_detector, one_error, with_ebn0
from unfold.evaluation.styles import family

TARGET = 1e-2  # the SER at which the gain is read
POINTS, MOST_POINTS = 5, 16
STRIDE_DB, REACH_DB = 2, 6  # of one step past the training's SNRs, and of all such steps
LOWEST_DB = -90  # those steps must stay within the SNRs that a link takes
SYMBOLS, TRACED_SYMBOLS = 160_000, 80_000  # the fewest at a point, and those counted by layer


def measured_curve(link: UncodedLink, table: Sequence[Row], span: Sequence[float]) -> list[Row]:
    """Return the rows of the closing `table`, with more SNRs over the training's `span`.

    Points are added where the gain needs them. One of them also gets the SER after each layer.
    """
    vectors = max(link.settings.min_vectors // 2, SYMBOLS // link.channels.users)
    limits = {"max_vectors": min(vectors, link.settings.max_vectors), "detail_vectors": 0}
    settings = link.settings.model_copy(update=limits)
    link = UncodedLink(link.detectors, link.source, link.channels, settings)
    low = max(math.floor(min(span[0], (sum(span) - POINTS + 1) / 2)), LOWEST_DB)
    high = max(math.ceil(span[1]), low + POINTS - 1)
    rows = [dict(row) for row in table]
    for snr_db in sorted({*np.linspace(low, high, POINTS).round().tolist()} - _points(rows)):
        rows += link.measured(snr_db)
    while len(_points(rows)) < MOST_POINTS and (more := _wanted(rows, low, high)) is not None:
        rows += link.measured(more)
    _add_layers(link, rows)
    return sorted(with_ebn0(rows, ebn0_shift(link)), key=lambda row: row["snr_db"])


def gains(curve: Sequence[Row]) -> dict[str, Crossing | None]:
    """Return the dB that "learned" saves against each other detector, if the curves tell.

    The two intervals are added as if independent. Shared samples make that the cautious choice.
    """
    needs = {name: crossing(rows, "ser", TARGET) for name, rows in by_detector(curve).items()}
    own = needs.pop("learned")
    return {name: own and rival and _saved(own, rival) for name, rival in needs.items()}


def stored_gains(curve: Sequence[Row]) -> dict[str, list[float] | None]:
    """Return those gains for results.json, each as its value and the two ends of its interval."""
    return {name: list(astuple(x)) if x else None for name, x in gains(curve).items()}


def answer(results: Results) -> str:
    """Return the lines with which a training ends; for other results, nothing."""
    if not results.curve:
        return ""
    curves, saved = by_detector(results.curve), gains(results.curve)
    if not (rivals := _rivals(curves)):
        return _by_information(by_detector(results.rows))
    lines = [_against(name, words, saved[name], curves) for name, words in rivals.items()]
    ahead = []
    for name, gain in saved.items():
        pairs = zip(curves["learned"], curves[name], strict=True)
        points = [own["snr_db"] for own, rival in pairs if rival["ser_high"] < own["ser_low"]]
        if gain and gain.high < 0:
            ahead.append(f"{name} by {_negated(gain).text()} dB")
        elif points:
            ahead.append(f"{name} {_where(points, curves[name])}")
    return "\n".join([*lines, _still_ahead(ahead)])


def _still_ahead(ahead: Sequence[str]) -> str:
    return f"Still ahead: {'; '.join(ahead)}." if ahead else "No baseline is clearly ahead."


def _against(name: str, words: str, gain: Crossing | None, curves: dict[str, list[Row]]) -> str:
    rival, at = f"{words} ({name})", f"at an SER of {TARGET:g}"
    if gain and gain.high < 0:
        return f"Loss against {rival}: {_negated(gain).text()} dB {at}."
    if gain:
        return f"{'Gain' if gain.low > 0 else 'No clear gain'} over {rival}: {gain.text()} dB {at}."
    own, other = _nearest(curves["learned"]), curves[name]
    if flat := [x for x in ("learned", name) if not enclosing(curves[x], "ser", TARGET)]:
        span = f"from {other[0]['snr_db']:g} to {other[-1]['snr_db']:g} dB"
        who = "neither crosses" if flat[1:] else f"{flat[0]} does not cross"
        cause = f"{who} an SER of {TARGET:g} {span}"
    else:
        cause = f"the curves are too uncertain {at}, which more test vectors or drops would mend"
    theirs = next(row["ser"] for row in other if row["snr_db"] == own["snr_db"])
    rates = f"At {own['snr_db']:g} dB the SER is {own['ser']:.2g} against {theirs:.2g}."
    return f"No figure in dB against {rival}: {cause}. {rates}"


def _by_information(curves: dict[str, list[Row]]) -> str:
    """The information has no interval, so it gives no figure in dB."""
    key, own, ahead = "mutual_information", curves.pop("learned"), []
    for name, rows in curves.items():
        pairs = zip(own, rows, strict=True)
        if points := [a["snr_db"] for a, b in pairs if b.get(key, 0) > a.get(key, 0) + 1e-3]:
            ahead.append(f"{name} {_where(points, rows)}")
    return (
        "No figure in dB: this run is judged by the information of its LLRs, the column MI. "
        "An evaluation with link=coded gives one.\n" + _still_ahead(ahead)
    )


def _rivals(labels: Iterable[str]) -> dict[str, str]:
    """Return the labels that the gain is stated against, each with its plain words."""
    tuned = {x: "the tuned constants" for x in labels if family(x) == TUNED}
    return tuned | {x: "the paper's 300 layers" for x in labels if x in PAPER_NAMES.values()}


def _wanted(rows: Sequence[Row], low: float, high: float) -> float | None:
    """Return an SNR that brings a crossing of the target into view, or pins one down."""
    curves = by_detector(rows)
    if not (rivals := _rivals(curves)):
        return None
    own = curves["learned"]
    ahead = [x for x in curves.values() if _nearest(x)["snr_db"] < _nearest(own)["snr_db"]]
    chosen = [own, *(curves[name] for name in rivals), *ahead]
    first, last = own[0]["snr_db"], own[-1]["snr_db"]
    if first > low - REACH_DB and any(x[0]["ser"] < TARGET for x in chosen):
        return float(first - STRIDE_DB)
    if last < high + REACH_DB and any(min(row["ser"] for row in x) >= TARGET for x in chosen):
        return float(last + STRIDE_DB)
    return next_point(chosen, "ser", [TARGET])


def _add_layers(link: UncodedLink, rows: Sequence[Row]) -> None:
    """Count the errors after each layer, at the SNR where "learned" is nearest to the target."""
    snr_db = _nearest(by_detector(rows)["learned"])["snr_db"]
    units = min(link.total, math.ceil(TRACED_SYMBOLS / link.channels.users / link.vectors))
    chunks = [range(n, min(n + link.size, units)) for n in range(0, units, link.size)]
    seed = link.settings.seed
    batches = [link.send(x, snr_db, point_rng(seed, snr_db, n))[1] for n, x in enumerate(chunks)]
    for row in (row for row in rows if row["snr_db"] == snr_db):
        detector, errors = link.detectors[row["detector"]], list[int]()
        for y, h, noise_var, s in batches:
            reseed(seed)
            with evaluating(detector, link.settings.device):
                more = errors_by_layer(link.constellation, detector.trace(y, h, noise_var), s)
            errors = added_by_layer(errors, more)
        row["ser_by_layer"] = [x / (units * link.vectors * link.channels.users) for x in errors]
        row["noise_energy"] = link.channels.antennas * float(batches[0].noise_var.mean())


def _saved(own: Crossing, rival: Crossing) -> Crossing:
    gain = rival.snr_db - own.snr_db
    down = math.hypot(rival.snr_db - rival.low, own.high - own.snr_db)
    up = math.hypot(rival.high - rival.snr_db, own.snr_db - own.low)
    return Crossing(gain, gain - down, gain + up)


def _negated(gain: Crossing) -> Crossing:
    return Crossing(-gain.snr_db, -gain.high, -gain.low)


def _nearest(rows: Sequence[Row]) -> Row:
    return min(rows, key=lambda row: abs(math.log((row["ser"] or one_error(row, "ser")) / TARGET)))


def _points(rows: Sequence[Row]) -> set[float]:
    return {row["snr_db"] for row in rows}


def _where(points: Sequence[float], rows: Sequence[Row]) -> str:
    """Name some of the rows' SNRs, as a range if they leave none out between them."""
    between = [row for row in rows if points[0] <= row["snr_db"] <= points[-1]]
    if len(between) == len(points) > 2:
        return f"from {points[0]:g} to {points[-1]:g} dB"
    return f"at {', '.join(f'{point:g}' for point in points)} dB"
