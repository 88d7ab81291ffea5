"""Find the complex channel array among the variables of a file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from unfold.channels.files.conventions import as_mmnet
from unfold.channels.files.stored_array import Variable, join
from unfold.channels.files.suggestions import Unclear
from unfold.errors import UnfoldError, suggestion

__all__ = ["as_mmnet", "choose", "described", "listing"]

PARTS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"))


MOST_LISTED = 20


def described(variables: Mapping[str, Variable]) -> list[str]:
    """Return the names and shapes."""
    shown = [
        f"{name} {x.fault or f'{list(x.shape)} ' + ('complex' if x.is_complex else 'real')}"
        for name, x in sorted(variables.items(), key=lambda item: not item[1].is_complex)
    ]
    more = [f"and {len(shown) - MOST_LISTED} more"] * (len(shown) > MOST_LISTED)
    return shown[:MOST_LISTED] + more or ["no numeric array (pickled objects are never loaded)"]


def listing(variables: Mapping[str, Variable]) -> str:
    """Return a sentence with the names and shapes."""
    return f"The file holds: {'; '.join(described(variables))}."


def choose(
    variables: Mapping[str, Variable], key: str | Sequence[str] | None
) -> tuple[str, Variable]:
    """Return the name and the array that `key` picks, or the only candidate if there is no key.

    The array is real only if its parts lie along one of its own axes.
    """
    pairs = _pairs(variables)
    if key is None:
        paired = {name for pair in pairs for name in pair}
        able = (name for name, x in variables.items() if x.is_complex or 2 in x.shape)
        singles = [(name,) for name in able if name not in paired]
        candidates = [names for names in [*pairs, *singles] if len(variables[names[0]].shape) >= 2]
        if len(candidates) > 1:  # vectors and scalars, as MATLAB stores them, are no rivals
            candidates = [x for x in candidates if _is_matrix(variables[x[0]])] or candidates
        outer = [names for names in candidates if not variables[names[0]].nested]
        if any(len(names) == 2 or variables[names[0]].is_complex for names in outer):
            candidates = outer
        elif len(candidates) > 1:  # a struct of parameters has many small real arrays
            inner = [x for x in candidates if len(x) == 2 or variables[x[0]].is_complex]
            candidates = outer + inner or candidates
        if not candidates and (faulty := [name for name, x in variables.items() if x.fault]):
            candidates = [(faulty[0],)]
        if not candidates:
            raise UnfoldError(
                f"No variable is complex. {listing(variables)} "
                "Name two parts: 'data.key=[REAL,IMAG]'."
            )
        if len(candidates) > 1:
            keys = [names[0] if len(names) == 1 else f"[{','.join(names)}]" for names in candidates]
            raise Unclear(
                f"Several variables could be the channels. {listing(variables)} "
                f"Add {' or '.join(f'data.key={each}' for each in keys[:MOST_LISTED])}.",
                [([f"data.key={each}"], each) for each in keys[:MOST_LISTED]],
            )
        names: Sequence[str] = candidates[0]
    elif isinstance(key, str):  # either part of a pair, or their common stem, stands for the pair
        key = _spelled(key, variables)
        matching = (x for x in pairs if key in x or (key not in variables and key == _stem(x)))
        names = next(matching, (key,))
    else:
        names = [_spelled(name, variables) for name in key]
    for name in names:
        if name not in variables:
            raise UnfoldError(
                f"There is no variable {name}.{suggestion(name, variables)} "
                f"{listing(variables)} Correct data.key."
            )
        if variables[name].fault:
            raise UnfoldError(f"{name} {variables[name].fault}.")
    if len(names) == 1:
        return names[0], variables[names[0]]
    real, imaginary = (variables[name] for name in names)
    if real.shape != imaginary.shape or real.is_complex or imaginary.is_complex:
        raise UnfoldError(
            f"{' and '.join(names)} must be real and of one shape. "
            f"{listing(variables)} Correct data.key."
        )
    pair = replace(real, is_complex=True, read=lambda at: join(real.read(at), imaginary.read(at)))
    return "+".join(names), pair


def _spelled(key: str, variables: Mapping[str, Variable]) -> str:
    """Let ch.H stand for ch/H and back, Octave's H/value for H, and a struct for its array."""
    key = re.sub(r"\{:?\}|\(:\)", "", key.lstrip("/"))
    forms = (key, re.sub(r"/value\b", "", key).replace("/", "."), key.replace(".", "/"))
    inside = [name for name, x in variables.items() if name.startswith(f"{key}.") and x.is_complex]
    return next((x for x in forms if x in variables), inside[0] if len(inside) == 1 else key)


def _is_matrix(variable: Variable) -> bool:
    return sum(size > 1 for size in variable.shape) >= (2 if variable.is_complex else 3)


def _pairs(variables: Mapping[str, Variable]) -> list[tuple[str, ...]]:
    """Return the real variables whose names differ as in H_r and H_i, or real_H and imag_H."""
    names = {name.lower(): name for name, x in variables.items() if not x.is_complex}
    twins = (
        (name, re.sub(pattern.format(real), imaginary, lower))
        for lower, name in names.items()
        for real, imaginary in PARTS
        for pattern in ("{}$", "^{}", r"(?<=[./]){}(?=[^./]*$)")
    )
    found = ((name, names[twin]) for name, twin in twins if twin != name.lower() and twin in names)
    return list(dict.fromkeys(found))


def _stem(pair: Sequence[str]) -> str:
    return re.sub(r"(?i)[_/. -]?(real|re|r)$|^(real|re|r)[_/. -]?", "", pair[0], count=1)
