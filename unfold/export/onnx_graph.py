"""Write an ONNX graph as arithmetic on Python objects."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Operand = Any  # a `Value`, a float, or a NumPy array


class Graph:
    """Nodes in ONNX's text format, and the constants that they name."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.constants: dict[str, np.ndarray] = {}
        self.names: dict[str, np.ndarray] = {}
        self._numbers = itertools.count()

    def node(self, operator: str, *inputs: Operand) -> "Value":
        """Append a node. `operator` may carry attributes, as in Concat<axis=2>."""
        names = ", ".join(map(self._name, inputs))
        self.lines.append(f"{(out := self._new()).name} = {operator}({names})")
        return out

    def named(self, name: str, value: Operand) -> "Value":
        """Return a constant under a name that other programs may look for."""
        self.names[name] = _array(value)
        self._name(value)  # A copy keeps the numbers of all other constants as they were released.
        return Value(self, name)

    def output(self, name: str, value: "Value") -> None:
        """Give a value the name of one of the model's outputs."""
        self.lines.append(f"{name} = Identity({value.name})")

    def scan(
        self, step: Callable[..., list["Value"]], states: list["Value"], rows: list[Operand]
    ) -> list["Value"]:
        """Return the states after step(*states, *row) has renewed them for each of the rows."""
        outer, self.lines = self.lines, []
        inputs, outputs = [self._new() for _ in (*states, *rows)], [self._new() for _ in states]
        results = [each("Identity") for each in step(*inputs)]
        parts = [", ".join(map(self._name, x)) for x in (outputs, inputs, results, states + rows)]
        body = f"step ({parts[1]}) => ({parts[2]}) {{ {' '.join(self.lines)} }}"
        self.lines = [
            *outer,
            f"{parts[0]} = Scan<num_scan_inputs={len(rows)}, body={body}>({parts[3]})",
        ]
        return outputs

    def _new(self) -> "Value":
        return Value(self, f"node_{next(self._numbers)}")

    def _name(self, operand: Operand) -> str:
        if isinstance(operand, Value):
            return operand.name
        self.constants[name := f"constant_{len(self.constants)}"] = _array(operand)
        return name


def _array(operand: Operand) -> np.ndarray:
    whole = isinstance(operand, np.ndarray) and operand.dtype.kind == "i"
    return np.array(operand, np.int64 if whole else np.float32)


class Value:
    """A tensor of a graph. Python's numbers become float32 constants."""

    __array_ufunc__ = None  # so that `array * value` comes here

    def __init__(self, graph: Graph, name: str) -> None:
        self.graph, self.name = graph, name

    def __call__(self, operator: str, *others: Operand) -> "Value":
        """Return the result of any operator on this value and the others."""
        return self.graph.node(operator, self, *others)

    def over(self, operator: str, *axes: int) -> "Value":
        """Return the result of an operator whose second input is a list of axes."""
        return self(operator, np.array(axes))

    def pick(self, axis: int, index: int | Sequence[int]) -> "Value":
        """Return the entries at `index`. A single number removes the axis."""
        return self(f"Gather<axis={axis}>", np.array(index))

    def transposed(self) -> "Value":
        """Return the transposes of a batch of matrices."""
        return self("Transpose<perm=[0, 2, 1]>")

    def __add__(self, other: Operand) -> "Value":
        return self("Add", other)

    __radd__ = __add__

    def __sub__(self, other: Operand) -> "Value":
        return self("Sub", other)

    def __rsub__(self, other: Operand) -> "Value":
        return self.graph.node("Sub", other, self)

    def __mul__(self, other: Operand) -> "Value":
        return self("Mul", other)

    __rmul__ = __mul__

    def __truediv__(self, other: Operand) -> "Value":
        return self("Div", other)

    def __rtruediv__(self, other: Operand) -> "Value":
        return self.graph.node("Div", other, self)

    def __matmul__(self, other: Operand) -> "Value":
        return self("MatMul", other)
