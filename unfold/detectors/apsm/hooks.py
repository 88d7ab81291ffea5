"""Call a detector's `perturb` and `adapt`, and keep what they return within the paper's theorem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfold.errors import UnfoldError
from unfold.system.problem import Problem

HOOKS = ("perturb", "adapt")


@dataclass(frozen=True)
class Layer:
    """What a hook knows of the layer in which it is called.

    Args:
        number: its place, counted from 0.
        values: its value of each sequence, by name, as a tensor. `perturb` gets the adapted ones.
        previous: the x before this one, `[B, V, D]`; zeros in the first two layers.
        problem: the real-valued system, with G `[B, D, D]` and b `[B, V, D]`.
    """

    number: int
    values: Mapping[str, Tensor]
    previous: Tensor
    problem: Problem


class Hooks:
    """The hooks of an `Apsm`. The theorem needs a bounded v, and a tail that no hook adapts."""

    def __init__(self, detector: Any) -> None:
        self.detector, self.names = detector, tuple(detector.domains)
        self.learned_layers: int = detector._tail_start
        self.is_stock: bool = not detector._overrides(*HOOKS)

    def perturb(self, x: Tensor, layer: Layer) -> Tensor:
        """Return v, with no entry longer than the box is wide."""
        v: Tensor = self._called("perturb", x, layer)
        if self.is_stock:
            return v
        width = 2 * self.detector.constellation.a_max
        return self._checked("perturb", "v", v, [x.shape], x, layer).clamp(-width, width)

    def adapt(self, x: Tensor, layer: Layer) -> Layer:
        """Return the layer with the adapted values, each held in its domain."""
        given = self._called("adapt", x, layer) if layer.number < self.learned_layers else None
        if given is None:
            return layer
        if not isinstance(given, Mapping) or not all(name in self.names for name in given):
            found = ", ".join(map(str, given)) if isinstance(given, Mapping) else "no dictionary"
            raise self._refusal("adapt", found, f"a dictionary of some of {', '.join(self.names)}")
        values, vectors = dict(layer.values), x.shape[:2]
        for name, value in given.items():
            value = x.new_tensor(value) if isinstance(value, int | float) else value
            value = value[..., None] if getattr(value, "shape", None) == vectors else value
            shapes = [(), (*vectors, 1), *([] if name == "rho" else [x.shape])]
            value = self._checked("adapt", name, value, shapes, x, layer)
            values[name] = self.detector.domains[name].held(value)
        return replace(layer, values=values)

    def _called(self, hook: str, x: Tensor, layer: Layer) -> Any:
        function = getattr(self.detector, hook)
        if not callable(function):  # A class of release 0.5 may use the name for an option.
            function = partial(getattr(type(self.detector), hook), self.detector)
        try:
            return function(x, layer)
        except LookupError:  # A hook with a network for each layer has none for the tail.
            if layer.number < self.learned_layers:
                raise
            return self._called(hook, x, replace(layer, number=self.learned_layers - 1))
        except RuntimeError:  # A network takes only the precision of its weights.
            weights = (w for w in self.detector._tensors().values() if w.is_floating_point())
            if (dtype := next(weights, x).dtype) == x.dtype:
                raise
            values = _cast(layer.values, dtype)
            problem = replace(layer.problem, **_cast(vars(layer.problem), dtype))
            lower = Layer(layer.number, values, layer.previous.to(dtype), problem)
            return self._called(hook, x.to(dtype), lower)

    def _checked(
        self, hook: str, name: str, value: Any, shapes: list[Any], x: Tensor, layer: Layer
    ) -> Tensor:
        if not isinstance(value, Tensor) or value.is_complex():
            kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise self._refusal(hook, f"{kind} for {name}", "a real tensor")
        if not any(value.shape == s or (hook == "adapt" and _fits(value.shape, s)) for s in shapes):
            wanted = " or ".join(str(list(shape)) if shape else "a number" for shape in shapes)
            raise self._refusal(hook, f"the shape {list(value.shape)} for {name}", wanted)

        # A vector whose inputs are not finite gives NaN by right, and must not stop the others.
        traced = torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
        if not traced and not value.is_meta and value.detach().sum().isnan():
            sound = layer.problem.propagate_nan(x.sum(-1, keepdim=True) + layer.problem.noise_var)
            if (value.isnan() & sound.isfinite()).any():
                found = f"NaN for {name} in layer {layer.number}"
                raise self._refusal(hook, found, "numbers, also where x is 0 or on a level")
        return value.to(x)

    def _refusal(self, hook: str, found: str, wanted: str) -> UnfoldError:
        name = type(self.detector).__name__
        return UnfoldError(f"{name}.{hook} returned {found}; it must return {wanted}.")


def _fits(shape: torch.Size, full: tuple[int, ...]) -> bool:
    """Tell whether a shape broadcasts to `full`. Two axes could mean either pair, so they don't."""
    pairs = zip(reversed(shape), reversed(full), strict=False)
    return len(shape) in (1, 3) and len(full) == 3 and all(a in (1, b) for a, b in pairs)


def _cast(fields: Mapping[str, Any], dtype: torch.dtype) -> dict[str, Any]:
    return {name: x.to(dtype) for name, x in fields.items() if isinstance(x, Tensor)}
