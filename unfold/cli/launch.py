"""Start a Hydra program, and turn bad input into one short message."""

import logging
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import hydra
from omegaconf import DictConfig

from unfold.errors import UnfoldError, UnfoldWarning
from unfold.resources import resource_folder
from unfold.runs.config_files import any_encoding
from unfold.runs.overrides import explained, tidied


def launch(name: str, task: Callable[[DictConfig], None]) -> None:
    """Run `task` on conf/`name`.yaml and the command line."""
    sweep = bool({"-m", "--multirun"} & set(sys.argv))
    sys.argv[1:] = tidied(sys.argv[1:], sweep=sweep)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # let exceptions through, to be reported here
    _show_log_and_catch_sigterm()
    # Hydra adds a line of its own to a failed job's error, which only helps in a sweep.
    task = task if sweep else short_errors()(task)
    try:
        with short_errors(), explained(), any_encoding(), one_line_warnings():
            hydra.main(str(resource_folder("conf")), name, version_base="1.3")(task)()
    finally:  # torchrun signals the processes that are already on their way out
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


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
