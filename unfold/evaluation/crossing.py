"""The SNR at which an error rate falls through a target, and how well the points pin it down."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

Row = Mapping[str, Any]
WIDEST_DB, FINE_DB = 2.0, 1.0  # between the two points: for a number, and after refining
MOST_DOUBT_DB = 1.0  # to either side
BEND = {"ser": 1 / 32, "bler": 1 / 8}  # the error of a straight line, in dB for each squared dB


@dataclass(frozen=True)
class Crossing:
    """An SNR with its 95% interval, which also allows for the curve's bend between the points."""

    snr_db: float
    low: float
    high: float

    def text(self, shift: float = 0) -> str:
        """Return it with only the digits that the interval supports."""
        doubt = max(self.snr_db - self.low, self.high - self.snr_db)
        digits = 0 if doubt > 0.9 else 1 if doubt > 0.09 else 2
        rounded_up = math.ceil(doubt * 10**digits) / 10**digits
        return f"{self.snr_db - shift:z.{digits}f} ± {rounded_up:.{digits}f}"


def enclosing(rows: Sequence[Row], rate: str, target: float) -> tuple[Row, Row] | None:
    """Return the first neighbours, among rows by rising SNR, that lie either side of the target."""
    return next((x for x in pairwise(rows) if x[0][rate] >= target > x[1][rate]), None)


def crossing(rows: Sequence[Row], rate: str, target: float) -> Crossing | None:
    """Interpolate the log of the rate, if the points are near enough and have errors enough."""
    pair = enclosing(rows, rate, target)
    if pair is None or (gap := pair[1]["snr_db"] - pair[0]["snr_db"]) > WIDEST_DB + 1e-6:
        return None
    start, (above, below) = pair[0]["snr_db"], (row[rate] for row in pair)
    # A point with no errors enters with half of its upper end, if that is below the target.
    if (below := below or pair[1].get(f"{rate}_high", 1) / 2) >= target:
        return None
    slope = math.log(above / below) / gap

    def reached(end: str) -> float:
        first, second = (row.get(rate + end, row[rate]) for row in pair)
        if first < target:
            return float(start - math.log(target / first) / slope) if first else -math.inf
        if second > target:
            return float(start + gap + math.log(second / target) / slope)
        return float(start + (gap * _share(first, second, target) if second else 0))

    middle, bend = start + gap * _share(above, below, target), BEND[rate] * gap**2
    low, high = reached("_low") - bend, reached("_high") + bend
    return (
        Crossing(middle, low, high) if max(middle - low, high - middle) <= MOST_DOUBT_DB else None
    )


def next_point(
    curves: Iterable[Sequence[Row]], rate: str, targets: Sequence[float]
) -> float | None:
    """Return an SNR that about halves a wide gap around a crossing, if one is left."""
    for rows in curves:
        for pair in filter(None, (enclosing(rows, rate, target) for target in targets)):
            left, right = (float(row["snr_db"]) for row in pair)
            if right - left > FINE_DB + 1e-6:
                return round(left + max(1, round((right - left) / 2 / FINE_DB)) * FINE_DB, 9)
    return None


def _share(above: float, below: float, target: float) -> float:
    return math.log(above / target) / math.log(above / below) if above > below else 0
