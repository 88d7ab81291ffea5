"""Start a Hydra program, and turn bad input into one short message."""

import logging
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import hydra
import yaml
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from unfold.errors import UnfoldError, UnfoldWarning, suggestion
from unfold.resources import resource_folder

PATH_KEYS = ("run_dir", "resume", "redraw", "schedule", "data.path", "data.cache_dir", "data.key")
HINTS = {
    "data.antennas": " A 3GPP array has data.rows × data.columns elements of two antennas each.",
    "data.rows": " Only 3GPP channels have an array; set data.antennas.",
    "data.columns": " Only 3GPP channels have an array; set data.antennas.",
}


def launch(name: str, task: Callable[[DictConfig], None]) -> None:
    """Run `task` on conf/`name`.yaml and the command line."""
    sweep = bool({"-m", "--multirun"} & set(sys.argv))
    sys.argv[1:] = tidied(sys.argv[1:], sweep=sweep)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # let exceptions through, to be reported here
    _show_log_and_catch_sigterm()
    # Hydra adds a line of its own to a failed job's error, which only helps in a sweep.
    task = task if sweep else short_errors()(task)
    with short_errors(), explained(), one_line_warnings():
        hydra.main(str(resource_folder("conf")), name, version_base="1.3")(task)()


@contextmanager
def short_errors() -> Iterator[None]:
    """Exit with a message, and no traceback, on bad input or Ctrl-C."""
    try:
        with named_memory_errors():
            yield
    except (UnfoldError, OSError, MemoryError) as error:
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None


@contextmanager
def named_memory_errors() -> Iterator[None]:
    """Turn the many ways in which memory runs out into one message."""
    try:
        yield
    except (MemoryError, RuntimeError, OSError, ImportError) as error:
        signs = "allocate memory|out of memory|bad_alloc|failed to map segment|start new thread"
        if not isinstance(error, MemoryError) and not re.search(signs, str(error), re.IGNORECASE):
            raise
        raise MemoryError(
            "The machine ran out of memory; lower training.vectors, training.val_channels or a "
            "stage's channels, or in an evaluation, vectors."
        ) from None


@contextmanager
def explained() -> Iterator[None]:
    """Turn Hydra's errors into short ones."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise UnfoldError(_explain(error)) from None


@contextmanager
def one_line_warnings() -> Iterator[None]:
    """Show each of our warnings once, without its place in the code."""
    usual, said = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, UnfoldWarning):
            usual(message, category, *where, **more)
        elif str(message) not in said:
            said.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def tidied(arguments: Sequence[str], *, sweep: bool) -> list[str]:
    """Return the overrides as Hydra needs them. `data=trained` has no keys until they are added."""
    adds = "data=trained" in arguments
    return [
        "++" * (adds and text.startswith("data.")) + quote_paths(text, sweep=sweep)
        for text in arguments
    ]


def quote_paths(argument: str, *, sweep: bool) -> str:
    """Quote the value of a path key, because Hydra's grammar refuses accents and brackets."""
    key, _, value = argument.partition("=")
    if key not in PATH_KEYS or value in ("", "null") or value[0] in "'\"{" or "${" in value:
        return argument
    listed = value[0] + value[-1] == "[]"
    if not listed and not sweep:
        return f"{key}={_quoted(value)}"
    if re.search("['\"]", value):
        return argument
    items = ",".join(
        _quoted(item.strip()) for item in (value[1:-1] if listed else value).split(",") if item
    )
    return f"{key}=[{items}]" if listed else f"{key}={items}"


def _quoted(text: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda match: 2 * match[1] + (match[2] and "\\'"), text)
    return f"'{escaped}'"


def _show_log_and_catch_sigterm() -> None:
    log = logging.getLogger("unfold")
    log.handlers, log.propagate = [logging.StreamHandler()], False
    log.setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, _terminate)
    threading.excepthook = _quiet_about_the_disk


def _quiet_about_the_disk(failure: threading.ExceptHookArgs) -> None:
    """TensorBoard's writer thread hands such an error to the main one, which reports it."""
    if not issubclass(failure.exc_type, OSError):
        threading.__excepthook__(failure)


def _terminate(*_: object) -> NoReturn:
    raise SystemExit(143)


def _explain(error: Exception) -> str:
    message = str(error).split("Config search path")[0].split("See https://")[0].strip()
    if match := re.search(r"Could not override '([^']+)'", message):
        key, known = match[1], set(_known_keys())
        elsewhere = " It belongs to another command or group choice."
        hint = HINTS.get(key) or (elsewhere if key in known else suggestion(key, known))
        return f"Unknown key {key}.{hint} --help lists the keys."
    if type(error).__name__ == "OverrideParseException":
        return (
            f"Cannot parse {getattr(error, 'override', '')!r}; "
            "write key=value, with lists as 'key=[a,b]'."
        )
    return " ".join(message.split())


def _known_keys() -> Iterator[str]:
    def walk(tree: Any, prefix: str) -> Iterator[str]:
        for key, value in tree.items() if isinstance(tree, dict) else ():
            if key not in ("defaults", "hydra"):
                yield prefix + key
                yield from walk(value, f"{prefix}{key}.")

    root = resource_folder("conf")
    yield from ("data", "model", "training", "trainer", "mix", "experiment")
    for path in [*root.glob("*.yaml"), *root.glob("[dt]*/*.yaml"), *root.glob("model/*.yaml")]:
        text = path.read_text("utf-8")
        whole = path.parent == root or text.startswith("# @package _global_")
        yield from walk(yaml.safe_load(text), "" if whole else f"{path.parent.name}.")
