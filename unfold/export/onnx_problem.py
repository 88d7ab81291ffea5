"""The part of an ONNX graph that follows system/problem.py."""

import numpy as np

from unfold.constellation import Constellation
from unfold.export.onnx_graph import Graph, Value

EPS, TINY = float(np.finfo(np.float32).eps), float(np.finfo(np.float32).tiny)


class ProblemGraph(Graph):
    """Reduces the inputs `y`, `h` and `noise_var`, and divides all by the `power` of a column."""

    def __init__(self, constellation: Constellation) -> None:
        super().__init__()
        self.constellation = constellation
        (yr, yi), (hr, hi) = ([Value(self, name).pick(3, n) for n in (0, 1)] for name in "yh")
        y, h = yr("Concat<axis=2>", yi), hr("Concat<axis=1>", hi)
        if constellation.axes == 2:
            h = h("Concat<axis=2>", hi("Neg")("Concat<axis=1>", hr))
        squares = h.over("ReduceSumSquare", 1)
        self.power = power = squares.over("ReduceMean", 2)("Max", TINY)
        self.gram, self.diagonal = h.transposed() @ h / power, squares / power
        self.b, self.energy = y @ h / power, y.over("ReduceSumSquare", 2) / power
        self.noise_var = Value(self, "noise_var").over("Unsqueeze", 1, 2) / power
        self.size = h("Shape").pick(0, 2)
        self.entries = self.node("Range", np.array(0), self.size, np.array(1))
        self.eye = self.entries("Equal", self.entries.over("Unsqueeze", 1))("Cast<to=1>")

    def inverse(self, loading: Value) -> Value:
        """Return (G + diag(loading))⁻¹, by Gauss-Jordan elimination."""

        def eliminate(a: Value, k: Value, unit: Value) -> list[Value]:
            # Writing the pivot's row and column anew avoids differences of large numbers.
            k, rest = k.over("Unsqueeze", 0), 1 - unit
            row, down = a("Gather<axis=1>", k), rest.over("Unsqueeze", 1)
            column = a("Gather<axis=2>", k) * down - unit.over("Unsqueeze", 1)
            return [a * (down * rest) - column * ((row * rest + unit) / row("Gather<axis=2>", k))]

        return self.scan(eliminate, [self.gram + self.eye * loading], [self.entries, self.eye])[0]

    def halves(self, x: Value) -> Value:
        """Split the axis of the entries into real and imaginary parts, `[B, V, 2, K, …]`."""
        sizes = np.array([self.constellation.axes, -1])
        return x("Reshape", x("Shape<end=2>")("Concat<axis=0>", sizes, x("Shape<start=3>")))

    def pairs(self, x: Value) -> Value:
        """Return real entries as complex numbers, `[B, V, K, 2]`."""
        parts = self.halves(x)("Transpose<perm=[0, 1, 3, 2]>")
        return parts if self.constellation.axes == 2 else parts * np.array([1.0, 0.0])
