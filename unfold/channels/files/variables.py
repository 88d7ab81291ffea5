"""Find the complex channel array among the variables of a file."""

import re
from collections.abc import Mapping, Sequence

from unfold.channels.files.containers import Variable, join, reversed_axes
from unfold.errors import UnfoldError, suggestion

PARTS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"))


def listing(variables: Mapping[str, Variable]) -> str:
    """Return a sentence with the names and shapes."""
    shown = [
        f"{name} {list(x.shape)} {'complex' if x.is_complex else 'real'}"
        for name, x in variables.items()
    ]
    held = "; ".join(shown) or "no numeric array (pickled objects are never loaded)"
    return f"The file holds: {held}."


def choose(
    variables: Mapping[str, Variable], key: str | Sequence[str] | None
) -> tuple[str, Variable]:
    """Return the name and the array that `key` picks, or the only candidate if there is no key.

    The array is real only if its parts lie along one of its own axes.
    """
    pairs = _pairs(variables)
    if key is None:
        paired = {name for pair in pairs for name in pair}
        singles = [
            (name,)
            for name, x in variables.items()
            if name not in paired and (x.is_complex or 2 in x.shape)
        ]
        candidates = [names for names in [*pairs, *singles] if len(variables[names[0]].shape) >= 2]
        if len(candidates) > 1:  # vectors and scalars, as MATLAB stores them, are no rivals
            candidates = [
                names for names in candidates if _is_matrix(variables[names[0]])
            ] or candidates
        if not candidates:
            raise UnfoldError(
                f"No variable is complex. {listing(variables)} "
                "Name two parts: 'data.key=[REAL,IMAG]'."
            )
        if len(candidates) > 1:
            choices = (
                names[0] if len(names) == 1 else f"[{','.join(names)}]" for names in candidates
            )
            raise UnfoldError(
                f"Several variables could be the channels. {listing(variables)} "
                f"Add {' or '.join(f'data.key={choice}' for choice in choices)}."
            )
        names: Sequence[str] = candidates[0]
    elif isinstance(key, str):  # either part of a pair, or their common stem, stands for the pair
        key = key.lstrip("/")
        matching = (
            pair for pair in pairs if key in pair or (key not in variables and key == _stem(pair))
        )
        names = next(matching, (key,))
    else:
        names = [name.lstrip("/") for name in key]
    for name in names:
        if name not in variables:
            raise UnfoldError(
                f"There is no variable {name}.{suggestion(name, variables)} "
                f"{listing(variables)} Correct data.key."
            )
    if len(names) == 1:
        return names[0], variables[names[0]]
    real, imaginary = (variables[name] for name in names)
    if real.shape != imaginary.shape or real.is_complex or imaginary.is_complex:
        raise UnfoldError(
            f"{' and '.join(names)} must be real and of one shape. "
            f"{listing(variables)} Correct data.key."
        )
    pair = Variable(
        real.shape, True, lambda at: join(real.read(at), imaginary.read(at)), real.plain_hdf5
    )
    return "+".join(names), pair


def as_mmnet(name: str, variable: Variable) -> Variable | None:
    """Return the array in MATLAB's order if it is in the layout of MMNet's QuaDRiGa script."""
    if name != "H_r+H_i" or len(variable.shape) != 5:
        return None
    return reversed_axes(variable) if variable.plain_hdf5 else variable


def _is_matrix(variable: Variable) -> bool:
    return sum(size > 1 for size in variable.shape) >= (2 if variable.is_complex else 3)


def _pairs(variables: Mapping[str, Variable]) -> list[tuple[str, ...]]:
    """Return the real variables whose names differ as in H_r and H_i, or real_H and imag_H."""
    names = {name.lower(): name for name, x in variables.items() if not x.is_complex}
    twins = (
        (name, re.sub(pattern.format(real), imaginary, lower))
        for lower, name in names.items()
        for real, imaginary in PARTS
        for pattern in ("{}$", "^{}")
    )
    return list(
        dict.fromkeys(
            (name, names[twin]) for name, twin in twins if twin != name.lower() and twin in names
        )
    )


def _stem(pair: Sequence[str]) -> str:
    return re.sub(
        r"[_/. -]?(real|re|r)$|^(real|re|r)[_/. -]?", "", pair[0], count=1, flags=re.IGNORECASE
    )
