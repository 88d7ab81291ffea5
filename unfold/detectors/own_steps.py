"""Find the steps that a user's class has written, and warn of those that nothing calls."""

import difflib
import inspect
from abc import ABC
from collections.abc import Iterator
from types import CodeType, FunctionType

from unfold.errors import warn

STEPS = ("perturb", "adapt", "iterate", "paths", "parts", "real_estimate", "level_logits")
STEPS_OF_THE_LAYER = ("step", "cost", "perturbation_of")  # no detector has these


def own_classes(kind: type) -> list[type]:
    """Return the class and those of its bases that a user has written."""
    bases = (base for base in kind.__mro__ if base not in (ABC, object))
    return [base for base in bases if base.__module__.partition(".")[0] not in ("unfold", "torch")]


def own_methods(kind: type) -> dict[str, tuple[type, FunctionType]]:
    """Return the methods that those classes define, by name, each with its class."""
    members = (
        (name, base, x) for base in own_classes(kind)[::-1] for name, x in vars(base).items()
    )
    return {name: (base, x) for name, base, x in members if inspect.isfunction(x)}


def warn_of_strange_steps(kind: type) -> None:
    """Warn of a method that is named like a step, but is no step of this detector."""
    if not (methods := own_methods(kind)):
        return
    bases = [base for base in kind.__mro__ if base not in own_classes(kind)]
    steps = [name for name in STEPS if any(name in vars(base) for base in bases)]
    functions = (x for base in own_classes(kind) for x in vars(base).values())
    codes = (getattr(inspect.unwrap(x), "__code__", None) for x in functions if callable(x))
    used = {name for code in codes if code for name in _names_in(code)}
    for name in methods.keys() - used - {name for base in bases for name in vars(base)}:
        if name in STEPS + STEPS_OF_THE_LAYER or difflib.get_close_matches(
            name, steps, cutoff=0.73
        ):
            warn(
                f"{kind.__name__}.{name} is never called, since {bases[0].__name__} has no such "
                f"step; override {' or '.join(steps[:2] or ['estimate', 'bit_llrs'])}."
            )


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names_in(inner) if isinstance(inner, CodeType) else ()
