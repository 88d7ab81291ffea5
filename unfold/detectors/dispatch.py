"""The one place that decides how a call runs: the back end, the precision and the frozen values."""

import inspect
from collections.abc import Mapping
from functools import cache
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from unfold.constellation import Constellation
from unfold.errors import warn
from unfold.native import call, library
from unfold.native.call import Kernel
from unfold.system.precision import is_ill_conditioned, precise_enough
from unfold.system.problem import Problem

Names = tuple[str, ...]
FLOAT64 = torch.empty(0, dtype=torch.float64)
CALLS = ("forward", "llr", "estimate", "bit_llrs", "extrinsic_llrs")
"""The methods that ask for a kernel. A subclass may wrap them, and the kernel still serves."""
NO_STEPS = (
    *("counted", "trace", "layer_outputs", "check_size", "has_llrs", "modulated", "untrained"),
    *("training_estimate", "population_estimate", "population_counted", "make_trainable"),
    *("schedule", "native_kernel", "kernel_settings", "diagnostics"),
)
"""The methods that take no part in a detection. Every other one is a step of the definition."""


class Values(NamedTuple):
    """What the layers take: a row for each, the other weights, and single numbers by name."""

    table: Tensor
    weights: Tensor | None = None
    scalars: Mapping[str, float] = {}


class Dispatcher(nn.Module):
    """What a class says of its definition holds only while no subclass replaces a step of it.

    It can say two things. `native_kernel` gives the same definition, compiled. `takes_any_system`
    allows double precision for ill-conditioned channels, and leaving out idle users; a network
    of a fixed size and type allows neither.
    """

    constellation: Constellation
    takes_any_system: ClassVar[bool] = False
    _frozen_values: Values | None = None

    def native_kernel(self, like: Tensor, *, for_llrs: bool = False) -> Kernel | None:
        """Return the compiled form, if there is one, with its arrays in the type of `like`."""
        return None

    def is_inverse_free(self) -> bool:
        """Tell whether it detects without factorising the channel."""
        return False

    def is_as_declared(self, attribute: str, calls: Names = (), but: Names = ()) -> bool:
        """Tell whether the class that set `attribute` keeps its `calls` and steps, `but` some."""
        steps = _intact_steps(type(self), attribute, calls, but)
        own = self.__dict__
        return steps is not None and not any(callable(own[x]) for x in set(own).intersection(steps))

    def backend_in_use(self) -> str:
        """Return "native" or "torch"; or "own", for code of which nothing is declared."""
        chosen = getattr(self, "backend", "torch" if self._takes_any_system() else "own")
        return "torch" if chosen == "native" and not self._has_kernel() else chosen

    def _choose_backend(self, backend: str) -> None:
        self.backend = library.resolve(backend)
        if self.backend == "native" and not self._has_kernel():
            self.backend = "torch"

    def _has_kernel(self) -> bool:
        compiled = type(self).native_kernel is not Dispatcher.native_kernel
        native = getattr(self, "backend", None) == "native"
        return compiled and native and self.is_as_declared("native_kernel")

    def _serving_kernel(
        self, y: Tensor, h: Tensor, noise_var: Tensor, *more: Tensor | None, for_llrs: bool = False
    ) -> Kernel | None:
        """Return the kernel, unless the call needs a derivative for one of the tensors."""
        if not self._has_kernel() or not call.covers(y, h, noise_var, *more):
            return None
        return self.native_kernel(noise_var, for_llrs=for_llrs)

    def _takes_any_system(self) -> bool:
        return self.takes_any_system and self.is_as_declared("takes_any_system")

    def _precise(self, y: Tensor, h: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the inputs, in double precision if a channel needs it and the layers take it."""
        if self._takes_any_system():
            return precise_enough(y, h, noise_var, inverse_free=self.is_inverse_free())
        if is_ill_conditioned(h, noise_var, inverse_free=self.is_inverse_free()):
            warn("Some channels are too ill-conditioned for float32 at this SNR; pass complex128.")
        return y, h, noise_var

    def _problem_of(
        self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor | None = None
    ) -> Problem:
        return Problem.of(*self._precise(y, h, noise_var), self.constellation, prior)

    def _layer_values(self, like: Tensor) -> Values | None:
        """Build the values from the parameters, for a detector whose kernel takes any."""
        return None

    def _freeze(self) -> None:
        """Keep the values unless they are learned: building them takes longer than one vector."""
        self._frozen_values = None if list(self.parameters()) else self._layer_values(FLOAT64)

    def _values(self, like: Tensor) -> Values:
        if (frozen := self._frozen_values) is None:
            return self._layer_values(like)  # type: ignore[return-value]
        weights = None if frozen.weights is None else frozen.weights.to(like)
        return Values(frozen.table.to(like), weights, frozen.scalars)

    def _learned(self) -> list[nn.Parameter]:
        return [] if self._frozen_values or not self._modules else list(self.parameters())


def _intact_steps(kind: type, attribute: str, calls: Names, but: Names) -> Names | None:
    """Return the steps of the class that set `attribute`, or None if `kind` replaces one."""
    if attribute in vars(kind):
        return _steps(kind) + calls
    author = next(base for base in kind.__mro__ if attribute in vars(base))
    steps = tuple(name for name in _steps(author) + calls if name not in but)
    later = (vars(base) for base in kind.__mro__ if base not in author.__mro__)
    return steps if all(own.keys().isdisjoint(steps) for own in later) else None


_intact_steps._dynamo_marked_constant = True  # type: ignore[attr-defined]  # for torch.compile


@cache
def _steps(author: type) -> Names:
    own = (vars(base) for base in author.__mro__ if base not in Dispatcher.__mro__)
    methods = {name for each in own for name, x in each.items() if inspect.isfunction(x)}
    return tuple(methods - {*CALLS, *NO_STEPS, *dir(nn.Module)} | {"_problem_of"})
