"""The trainable detectors, by their name in a schedule file."""

import importlib
import pkgutil
from collections.abc import Mapping

from unfold.detectors import learned
from unfold.detectors.apsm import search, stop  # noqa: F401  (importing a class registers it)
from unfold.detectors.apsm.soft import detector  # noqa: F401
from unfold.detectors.unfolded import REGISTERED, Unfolded
from unfold.errors import UnfoldError, one_of


def algorithms() -> Mapping[str, type[Unfolded]]:
    """Return the classes by `algorithm`: the package's own, and any that the user has imported."""
    for module in pkgutil.iter_modules(learned.__path__):
        importlib.import_module(f"{learned.__name__}.{module.name}")
    return REGISTERED


def algorithm_class(name: object) -> type[Unfolded]:
    """Return the class of an `algorithm`. A file's text never chooses what is imported."""
    known = algorithms()
    try:
        return known[one_of("algorithm", name, sorted(known))]
    except UnfoldError as error:
        raise UnfoldError(
            f"{error} For one of your own, import its module: imports=[MODULE], or "
            "--imports MODULE."
        ) from None
