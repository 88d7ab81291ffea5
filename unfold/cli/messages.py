"""What a command prints beside its results: one short message for bad input, and its warnings."""

import logging
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from unfold.errors import UnfoldError, UnfoldWarning
from unfold.runs.config_files import any_encoding
from unfold.runs.overrides import explained
from unfold.signals import stopping_on_signals

USER_ERRORS = (UnfoldError, OSError, MemoryError)


@contextmanager
def as_a_command() -> Iterator[None]:
    """Set up a process that runs jobs: the command itself, or one that submitit has started."""
    log = logging.getLogger("unfold")
    log.handlers, log.propagate = [logging.StreamHandler()], False
    log.setLevel(logging.INFO)
    threading.excepthook = _quiet_about_the_disk
    with (
        stopping_on_signals(),
        named_memory_errors(),
        explained(),
        any_encoding(),
        one_line_warnings(),
    ):
        yield


@contextmanager
def short_errors() -> Iterator[None]:
    """Exit with a message, and no traceback, on bad input or Ctrl-C."""
    try:
        with named_memory_errors():
            yield
    except USER_ERRORS as error:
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


def _quiet_about_the_disk(failure: threading.ExceptHookArgs) -> None:
    """TensorBoard's writer thread hands such an error to the main one, which reports it."""
    if not issubclass(failure.exc_type, OSError):
        threading.__excepthook__(failure)
