"""What one pass over the validation data shows."""

import inspect
import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import torch

from unfold.channels.link import Batch
from unfold.constellation import Constellation
from unfold.detectors.base import Detector
from unfold.detectors.modes import evaluating, reseed
from unfold.detectors.unfolded import Unfolded
from unfold.evaluation.counts import depth_summary
from unfold.evaluation.monte_carlo import lost_information
from unfold.training.data import MimoData, Point
from unfold.training.estimators import work

COMMON_SCORE = "val/score"  # the best so far, of any judge, as a sweep's table gives it
SCORE = "val/best_mean_ser"
HEADLINE = "0_ser/mean_on_validation"  # TensorBoard opens on the first name in the alphabet
INFORMATION_SCORE = "val/best_mean_information"
INFORMATION_HEADLINE = "0_information/mean_on_validation"


class Validation:
    """At each point the errors or the information; and the layers that a search used."""

    def __init__(self, *, by_information: bool = False) -> None:
        self.by_information = by_information
        self.counts: defaultdict[int, Counter[str]] = defaultdict(Counter)
        self.layers: defaultdict[int, Counter[int]] = defaultdict(Counter)
        self.lost: defaultdict[int, float] = defaultdict(float)  # bits of information
        self.diagnostics: dict[int, dict[str, float]] = {}

    def add(
        self, detector: Detector, point: int, batch: Batch, constellation: Constellation
    ) -> None:
        """Run `detector` on a batch of the point with this index."""
        reseed(point)
        with detector.modulated(constellation):
            x, counts = detector.counted(*batch[:3])
            if isinstance(detector, Unfolded) and point not in self.diagnostics:
                self.diagnostics[point] = _diagnostics(detector, batch)
            if self.by_information:
                bits = constellation.to_bits(batch.s)
                self.lost[point] += lost_information(detector.llr(*batch[:3]), bits)
                self.counts[point].update(bits=bits.numel())
        wrong = constellation.wrong(x, batch.s)
        self.counts[point].update(errors=int(wrong.sum()), symbols=wrong.numel())
        if "layers" in counts:
            self.counts[point].update(work=int(work(counts).sum()))
            self.layers[point].update(counts["layers"].flatten().tolist())

    def ser(self) -> list[float]:
        """Return the symbol error rate at each point."""
        return [each["errors"] / each["symbols"] for _, each in sorted(self.counts.items())]

    def information(self) -> list[float]:
        """Return the mutual information at each point."""
        return [1 - lost / self.counts[point]["bits"] for point, lost in sorted(self.lost.items())]

    def metrics(self, points: Sequence[Point]) -> dict[str, float]:
        """Return all that was measured, under the names that the loggers get."""
        by_point: dict[int, dict[str, float]] = {n: {"ser": x} for n, x in enumerate(self.ser())}
        for n, information in enumerate(self.information()):
            by_point[n]["information"] = information
        for n, each in by_point.items():
            each |= self.diagnostics.get(n, {})
            each |= depth_summary(self.layers[n]) if n in self.layers else {}
        named = {
            f"val_{key}/{points[n].name}": x for n in by_point for key, x in by_point[n].items()
        }
        return {INFORMATION_HEADLINE if self.by_information else HEADLINE: self.headline()} | named

    def survival_loss(self) -> float | None:
        """Return the mean of a guided search's own loss, if it is one."""
        losses = [x["survival_loss"] for x in self.diagnostics.values() if "survival_loss" in x]
        return statistics.fmean(losses) if losses else None

    def headline(self) -> float:
        """Return the mean information, or the geometric mean of the SERs."""
        return (
            statistics.fmean(self.information()) if self.by_information else min(self.score(0), 1)
        )

    def score(self, layer_cost: float) -> float:
        """Return what training keeps low: the information that is missing, or else the errors.

        For errors it is the geometric mean of SER · work^`layer_cost`, which weighs all points
        alike. Ten extra errors steady the points with few.
        """
        if self.by_information:
            return 1 - self.headline()
        logs = [math.log((each["errors"] + 10) / each["symbols"]) for each in self.counts.values()]
        costs = [math.log(self.counts[n]["work"] / each.total()) for n, each in self.layers.items()]
        return math.exp((sum(logs) + layer_cost * sum(costs)) / len(logs))


def _diagnostics(detector: Unfolded, batch: Batch) -> dict[str, float]:
    """Call `diagnostics(y, h, noise_var, s)`, unless the class has none or means another thing."""
    few = (batch.y[:, :1], batch.h, batch.noise_var, batch.s[:, :1])
    method: Any = getattr(type(detector), "diagnostics", None)
    try:
        inspect.signature(method).bind(detector, *few)
    except (TypeError, ValueError):
        return {}
    named = method(detector, *few)
    return dict(named) if isinstance(named, dict) else {}


def validate(
    detector: Detector,
    data: MimoData,
    device: torch.device | str = "cpu",
    *,
    by_information: bool = False,
) -> Validation:
    """Return one pass of any detector, outside Lightning's own loop."""
    measured = Validation(by_information=by_information or data.settings.by_information)
    with evaluating(detector):
        for point, batch in data.val_dataloader():
            moved = Batch(*(x.to(device) for x in batch))
            measured.add(detector, point, moved, data.constellation_at(point))
    return measured
