"""Sequences with one value for each layer, which stay in their range whatever an optimizer does."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from unfold.errors import UnfoldError, one_of, whole_number

LARGEST = 1e12


@dataclass(frozen=True)
class Domain:
    """The values that a sequence may take. `REAL`, `NON_NEGATIVE` and `POSITIVE` are at hand.

    Args:
        low: the lower end.
        high: the upper end.
        closed: whether the ends themselves are allowed.
    """

    low: float = 0.0
    high: float = math.inf
    closed: bool = True

    def __str__(self) -> str:
        left = "[" if self.closed and self.low > -math.inf else "("
        right = "]" if self.closed and self.high < math.inf else ")"
        return f"{left}{self.low:g}, {self.high:g}{right}"

    def check(self, name: str, value: object) -> float:
        """Return `value` as a float if it lies in the domain, and refuse it otherwise."""
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise UnfoldError(f"{name} is {value!r}; use a number in {self}.")
        inside = self.low <= value <= self.high if self.closed else self.low < value < self.high
        if not inside or abs(value) > 1e300:
            raise UnfoldError(f"{name} is {value}; use a finite number in {self}.")
        return float(value)

    def from_raw(self, raw: Tensor) -> Tensor:
        """Map any real number into the domain, far enough from its ends for float32."""
        if self.low == -math.inf:
            return raw
        if self.high == math.inf:
            above = raw.clamp(-math.log(LARGEST), math.log(LARGEST)).exp()
        else:
            above = (self.high - self.low) * raw.clamp(-12, 12).sigmoid()
        return self.low + above if self.low else above

    def held(self, value: Tensor) -> Tensor:
        """Return the nearest value inside. An open end is kept as far away as in `from_raw`."""
        ends = [self.low, self.high]
        if not self.closed:
            ends = self.from_raw(torch.tensor([-math.inf, math.inf], dtype=torch.float64)).tolist()
        return value.clamp(max(ends[0], -LARGEST), min(ends[1], LARGEST))

    def to_raw(self, value: Tensor) -> Tensor:
        """Invert `from_raw`."""
        if self.low == -math.inf:
            return value
        if self.high == math.inf:
            return (value - self.low).log()
        return ((value - self.low) / (self.high - self.low)).logit()


REAL = Domain(-math.inf)
NON_NEGATIVE = Domain()
POSITIVE = Domain(closed=False)


@dataclass(frozen=True)
class Spec:
    """How a sequence starts, and how it is learned.

    Args:
        init: its first value.
        growth: the factor from one layer to the next.
        learn: "frozen"; "layer" for a parameter in each; or "knots" for a line through some points.
        knots: the number of those points.
        alternate: whether a second such line is added, whose sign changes with each layer.
    """

    init: float
    growth: float = 1.0
    learn: str = "frozen"
    knots: int = 8
    alternate: bool = True


Given = Spec | Mapping[str, Any] | Sequence[float]


class _Offsets(nn.Module):
    """Values that are their `initial` ones, moved by a learned `offset`.

    Its state holds the `values`. A module that learns them in the same way takes over the start
    and the offsets, and any other starts anew from the values.
    """

    initial: Tensor  # not a buffer: it keeps float64 when the module is cast or moved
    offset: nn.Parameter | None

    def __init__(self) -> None:
        super().__init__()
        self.register_parameter("offset", None)

    def _present(self) -> Tensor:
        raise NotImplementedError

    def _restart(self) -> None:
        if self.offset is not None:
            self.offset.detach().zero_()

    def _save_to_state_dict(self, state: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        start = {} if self.offset is None else {"initial": self.initial, **self._buffers}
        for name, x in {**start, "values": self._present().double()}.items():
            if x is not None:
                state.setdefault(prefix + name, x.detach().clone())

    def _load_from_state_dict(self, state: Any, prefix: str, *arguments: Any) -> None:
        if f"{prefix}values" not in state:  # that of an earlier release, or of another detector
            return super()._load_from_state_dict(state, prefix, *arguments)
        given = {key.removeprefix(prefix): x for key, x in state.items() if key.startswith(prefix)}
        if (count := len(given["values"])) != len(self.initial):
            arguments[-1].append(f"{prefix}values has {count} numbers, not {len(self.initial)}.")
            return None
        alike = _shapes(given) == _shapes(self.state_dict())
        start = given["initial"] if alike and self.offset is not None else given["values"]
        self.initial = start.detach().to("cpu", torch.float64, copy=True)
        if not alike:
            return self._restart()
        for name, x in (*self.named_parameters(), *self.named_buffers()):
            x.detach().copy_(given[name])
        return None


class LayerSequence(_Offsets):
    """Calling it returns the values, `[layers]`.

    With `cycles` > 1, a `Spec` describes the first `layers / cycles` layers, which then repeat.
    """

    def __init__(
        self, name: str, given: Given, domain: Domain, layers: int, cycles: int = 1
    ) -> None:
        super().__init__()
        self.domain = domain
        self.cycles = cycles
        spec = _spec(name, given) if isinstance(given, Mapping) else given
        if isinstance(spec, Spec):
            values = _initial(name, spec, domain, layers // cycles) * cycles
        else:
            values = list(spec)
            spec = Spec(0.0)
        if len(values) != layers:
            raise UnfoldError(
                f"{name} has {len(values)} values for {layers} layers; give one each."
            )
        self.spec = spec
        checked = [domain.check(f"{name}[{n}]", value) for n, value in enumerate(values)]
        self.initial = torch.tensor(checked, dtype=torch.float64)
        self.learned = self.thawed = False
        if _learns(name, spec):
            raw = domain.to_raw(self.initial).float()
            if not raw.isfinite().all():
                raise UnfoldError(
                    f"{name} cannot be learned from an end of {domain}; change {name}.init."
                )
            self.raw: Tensor
            self.register_buffer("raw", raw)
            self._add_offset(name, spec)

    def thaw(self, name: str, given: Mapping[str, Any] | None = None, cycles: int = 1) -> None:
        """Learn on from the present values. Those at an end of the domain stay there."""
        spec = _spec(name, {"init": 0, **given}) if given else replace(self.spec, learn="layer")
        if not self.learned and _learns(name, spec) and self._free().any():
            self.cycles, self.thawed = cycles, True
            self._add_offset(name, spec)

    def forward(self) -> Tensor:
        if self.offset is None:
            return self.initial
        offset = self.offset if self.basis is None else self.basis @ self.offset
        offset = offset.repeat(self.cycles) if self.cycles > 1 else offset
        if not self.thawed:
            return self.domain.from_raw(self.raw + offset)
        # In double precision, so that with no offset a chaotic detector decides as it did.
        initial, free = self.initial.to(offset.device), self._free().to(offset.device)
        moved = self.domain.from_raw(self.domain.to_raw(initial).where(free, 0) + offset)
        return moved.where(free, initial)

    def _present(self) -> Tensor:
        return self.forward()

    def _restart(self) -> None:
        super()._restart()
        self.thawed = self.learned
        self._buffers.pop("raw", None)

    def _free(self) -> Tensor:
        return self.domain.to_raw(self.initial).isfinite()

    def _add_offset(self, name: str, spec: Spec) -> None:
        period = len(self.initial) // self.cycles
        basis = None if spec.learn == "layer" else _basis(name, spec, period)
        self.basis: Tensor | None
        self.register_buffer("basis", basis, persistent=False)
        self.offset = nn.Parameter(torch.zeros(period if basis is None else basis.shape[1]))
        self.learned = True


class LearnedArray(_Offsets):
    """Numbers that belong to no layer. Call it with a real tensor, to get them in its type.

    Args:
        name: the array's name in a schedule file, and in `array_names`.
        given: stored values, `[count]`, which are then frozen; or None, to learn them.
        start: the values from which learning starts, `[count]`.
        learn: False keeps them at the start.
    """

    def __init__(
        self, name: str, given: Sequence[float] | None, start: Tensor, *, learn: bool = True
    ) -> None:
        super().__init__()
        if given is not None:
            if not isinstance(given, Sequence) or len(given) != len(start):
                raise UnfoldError(f"{name} must be a list of {len(start)} values; export it again.")
            domain = Domain(-1e4, 1e4)
            start = start.new_tensor([domain.check(f"{name}[{n}]", x) for n, x in enumerate(given)])
        self.initial = start
        self.learn = learn
        if given is None:
            self.thaw()

    def thaw(self) -> None:
        """Learn on from the present values."""
        if self.learn and self.offset is None:
            self.offset = nn.Parameter(torch.zeros(len(self.initial)))

    def forward(self, like: Tensor) -> Tensor:
        """Return the values, with the type and device of the real `like`."""
        initial = self.initial.to(like)
        return initial if self.offset is None else initial + self.offset.to(like)

    def _present(self) -> Tensor:
        return self.forward(self.initial)


def _shapes(state: Mapping[str, Tensor]) -> dict[str, torch.Size]:
    return {name: x.shape for name, x in state.items()}


def _learns(name: str, spec: Spec) -> bool:
    return one_of(f"{name}.learn", spec.learn, ("frozen", "layer", "knots")) != "frozen"


def _spec(name: str, given: Mapping[str, Any]) -> Spec:
    for key in given:
        one_of(f"key of {name}", key, Spec.__dataclass_fields__)
    if "init" not in given:
        raise UnfoldError(f"{name} has no starting value; set {name}.init.")
    return Spec(**given)


def _initial(name: str, spec: Spec, domain: Domain, layers: int) -> list[float]:
    init = domain.check(f"{name}.init", spec.init)
    growth = POSITIVE.check(f"{name}.growth", spec.growth)
    factors = torch.tensor(growth, dtype=torch.float64) ** torch.arange(layers)
    return (init * factors.clamp_max(1e200)).clamp(-LARGEST, LARGEST).tolist()


def _basis(name: str, spec: Spec, period: int) -> Tensor:
    knots = min(whole_number(f"{name}.knots", spec.knots, 1, 1000), period)
    if not isinstance(spec.alternate, bool):
        raise UnfoldError(f"{name}.alternate is {spec.alternate!r}; use true or false.")
    position = torch.linspace(0, knots - 1, period)[:, None]
    hats = (1 - (position - torch.arange(knots)).abs()).clamp_min(0)
    columns = [hats, torch.ones(period, 1)]  # the constant moves the whole sequence in one step
    if spec.alternate:
        columns.append(hats * (-1) ** torch.arange(period)[:, None])
    return torch.cat(columns, 1)
