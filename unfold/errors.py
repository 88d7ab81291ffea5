"""The error that bad input raises, and the checks that many modules share."""

import difflib
import warnings
from collections.abc import Iterable

MAX_ANTENNAS = 4096
MAX_USERS = 1024
MAX_LAYERS = 100_000
MAX_BYTES = 8 * 2**30


class UnfoldError(ValueError):
    """Bad input. The message names the cause and the remedy; the commands print only that."""


class UnfoldWarning(UserWarning):
    """A result that may mislead. The message is one line, with the remedy."""


def warn(message: str) -> None:
    """Say that a result may mislead."""
    warnings.warn(message, UnfoldWarning, stacklevel=2)


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name nearest to `name`, or nothing."""
    near = difflib.get_close_matches(str(name).lower(), list(known), n=1)
    return f" Did you mean {near[0]}?" if near else ""


def spelled(name: object, known: Iterable[str]) -> str:
    """Return the known name that differs from `name` only in case and outer spaces, or `name`."""
    text, names = str(name).strip(), list(known)
    return text if text in names else next((x for x in names if x.lower() == text.lower()), text)


def one_of(what: str, name: object, known: Iterable[str]) -> str:
    """Return `name` if it is known, and refuse it otherwise."""
    names = list(known)
    if not isinstance(name, str) or name not in names:
        raise UnfoldError(
            f"Unknown {what} {name!r}.{suggestion(name, names)} Choose from: {', '.join(names)}."
        )
    return name


def whole_number(what: str, value: object, low: int, high: int) -> int:
    """Return `value` if it is an integer from `low` to `high`, and refuse it otherwise."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise UnfoldError(f"{what} is {value!r}; use a whole number from {low} to {high:,}.")
    number: int = value.__index__()
    if not low <= number <= high:
        raise UnfoldError(f"{what} is {number}; use a whole number from {low} to {high:,}.")
    return number


def check_memory(what: str, size: float, remedy: str) -> None:
    """Refuse an allocation of `size` bytes that passes the limit, before it is made."""
    if size > MAX_BYTES:
        raise UnfoldError(
            f"{what} would take {size / 2**30:,.1f} GiB, past the limit of "
            f"{MAX_BYTES // 2**30} GiB. {remedy}"
        )


def check_version(what: str, version: object, newest: int) -> None:
    """Refuse a file whose `format_version` this release does not know."""
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise UnfoldError(f"format_version is {version!r}, so this is no {what} of apsm-unfold.")
    if version not in range(1, newest + 1):
        raise UnfoldError(
            f"This {what} has format_version {version}, newer than {newest}; upgrade apsm-unfold."
        )
