"""Import the modules that a user names."""

import importlib
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from unfold.errors import UnfoldError, suggestion


@contextmanager
def working_folder_on_path() -> Iterator[None]:
    """Let imports look in the working folder, after the usual places."""
    sys.path.append(folder := str(Path.cwd()))
    try:
        yield
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(folder)]


def imported(module: str) -> Any:
    """Return a module from the usual places or from the working folder."""
    try:
        with working_folder_on_path():
            importlib.invalidate_caches()
            return importlib.import_module(module)
    except (ImportError, ValueError, TypeError) as error:
        raise UnfoldError(
            f"Cannot import {module} ({error}); add its folder to PYTHONPATH."
        ) from None


def imported_object(name: str) -> Any:
    """Return what module.attribute or module:attribute names."""
    path, _, attribute = name.replace(":", ".").rpartition(".")
    module = imported(path)
    if not hasattr(module, attribute):
        raise UnfoldError(f"{path} has no {attribute}.{suggestion(attribute, dir(module))}")
    return getattr(module, attribute)


def instantiated(key: str, config: Any) -> Any:
    """Return the object that a config's `_target_` and its other keys describe, as Hydra does."""
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate

    if not isinstance(config, Mapping) or "_target_" not in config:
        raise UnfoldError(f"{key} names no class; write it as {{_target_: MODULE.CLASS, ...}}.")
    imported(str(config["_target_"]).partition(".")[0])
    try:
        with working_folder_on_path():
            return instantiate(dict(config), _convert_="all")
    except InstantiationException as error:
        cause = " ".join(str(error.__cause__ or error).split())
        raise UnfoldError(f"{key} cannot be built ({cause}); correct its keys.") from None
