"""The APSM of a fixed depth as an ONNX graph, whose size does not grow with the layers.

It follows detectors/apsm/steps.py and layers.py, with the same names.
"""

import numpy as np
import torch

from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.apsm.steps import COLUMNS
from unfold.export.onnx_graph import Value
from unfold.export.onnx_problem import EPS, ProblemGraph


class ApsmGraph(ProblemGraph):
    """The layers of Algorithm 1 or of APSM-plus, as a graph whose output is the estimate `x`."""

    def __init__(self, detector: Apsm) -> None:
        super().__init__(detector.constellation)
        self.variant = variant = detector.variant
        table = detector.layer_table(torch.empty(0)).numpy()
        number = np.arange(1, len(table) + 1)
        examined = (number % max(variant.best_every, 1) == 0) | (number == len(table))
        antennas = Value(self, "h")("Shape<start=1, end=2>")("Cast<to=1>")
        self.unit = antennas * self.noise_var if variant.rho_unit == "noise" else 1 / self.power
        self.diagonal = self.diagonal("Max", EPS)
        is_gram = variant.metric == "gram"
        self.metric = (
            self.inverse(self.named("load", variant.load) * self.diagonal) if is_gram else None
        )
        zero = self.b("Shape")("ConstantOfShape")
        start = [zero, zero, zero, self.energy + np.inf]
        columns = zip((*COLUMNS, "examine"), (*table.T, examined), strict=True)
        rows = [self.named(f"all_{name}", column) for name, column in columns]
        self.output("x", self.pairs(self.scan(self._layer, start, rows)[2]))

    def _layer(
        self, x: Value, previous: Value, best: Value, least: Value, *values: Value
    ) -> list[Value]:
        mu, beta, tau, rho, gamma, cap, taper, examined = values
        half_distance = self.named("margin", self.constellation.half_distance)
        bound = self.constellation.a_max
        u = x + gamma * (x - previous)
        d = self._nearest(u) - u
        v = d("Clip", 0 - tau, tau)
        if self.variant.tapered:
            v = v * ((half_distance - d("Abs")) / (taper * half_distance))("Clip", 0.0, 1.0)
        z = u + beta * v
        residual, q = self._residual(z)
        p = q / self.diagonal if self.variant.metric == "diagonal" else q
        p = p if self.metric is None else q @ self.metric
        theta = (residual - (rho * self.unit)("Max", 8 * EPS * self.energy))("Relu")
        norm = 4 * (q * p).over("ReduceSum", 2)
        length = (theta / norm("LessOrEqual", EPS**2)("Where", np.inf, norm))("Min", cap)
        new = (z - 2 * mu * length * p)(
            "Clip", self.named("minus_a_max", -bound), self.named("a_max", bound)
        )
        if not self.variant.best_every:
            return [new, x, new, least]
        cost = self._residual(self._nearest(new))[0]
        better = cost("Less", least)("And", examined("Cast<to=9>"))
        return [new, x, better("Where", new, best), better("Where", cost, least)]

    def _nearest(self, x: Value) -> Value:
        half, spacing = self.constellation.size / 2, 2 * self.constellation.half_distance
        cell = (x * self.named("per_cell", 1 / spacing) - 0.5)("Round")
        cell = cell("Clip", self.named("low_cell", -half), self.named("high_cell", half - 1))
        return (cell + 0.5) * self.named("spacing", spacing)

    def _residual(self, x: Value) -> tuple[Value, Value]:
        q = x @ self.gram - self.b
        return self.energy + (x * (q - self.b)).over("ReduceSum", 2), q
