"""Load the compiled kernel and choose its instruction set."""

import ctypes
import functools
import importlib.util
import logging
import os
from collections.abc import Callable
from typing import Any

from unfold.errors import UnfoldError, one_of
from unfold.native.structs import KERNELS, Job

__all__ = ["BACKENDS", "KERNELS", "Job", "instruction_set", "instruction_sets", "resolve", "run"]

BACKENDS = ("auto", "native", "torch")
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
MISSING = "The native back end was not built: install a C++ compiler and reinstall apsm-unfold"
REBUILD = "run `make setup UNFOLD_SETS=all`"


@functools.cache
def _library() -> ctypes.CDLL | None:
    spec = importlib.util.find_spec(f"{__package__}._kernel")
    try:
        return ctypes.CDLL(spec.origin) if spec else None
    except OSError as error:
        logging.getLogger(__name__).warning("The native back end does not load: %s", error)
        return None


@functools.cache
def instruction_sets() -> tuple[str, ...]:
    """Return the instruction sets that are built and that this machine can run, fastest last."""
    return tuple(name for name in _runnable_sets() if hasattr(_library(), f"unfold_{name}"))


def _runnable_sets() -> tuple[str, ...]:
    library = _library()
    return INSTRUCTION_SETS[: library.unfold_instruction_sets()] if library else ()


def _why_missing() -> str:
    return (
        f"The native back end was built for another processor: {REBUILD}" if _library() else MISSING
    )


def instruction_set() -> str:
    """Return the fastest instruction set, or the one that `$UNFOLD_ISA` names."""
    chosen = os.environ.get("UNFOLD_ISA") or instruction_sets()[-1]
    if chosen not in instruction_sets() and chosen in _runnable_sets():
        raise UnfoldError(f"UNFOLD_ISA is {chosen}, which was not built: {REBUILD}.")
    return one_of("UNFOLD_ISA", chosen, instruction_sets())


def resolve(backend: str) -> str:
    """Return "native" or "torch" for a user's choice of back end."""
    if one_of("backend", backend, BACKENDS) == "torch":
        return "torch"
    if instruction_sets():
        return "native"
    if backend == "native":
        raise UnfoldError(f"{_why_missing()}, or use backend=torch.")
    _announce_fallback()
    return "torch"


@functools.cache
def _announce_fallback() -> None:
    logging.getLogger(__name__).warning("%s. Using the slower torch back end.", _why_missing())


@functools.cache
def _caller(instructions: str) -> Callable[[Any], int]:
    """The kernel lets go of the interpreter's lock, and takes it now and then for signals."""
    library = _library()
    assert library is not None
    names = ("PyEval_SaveThread", "PyEval_RestoreThread", "PyErr_CheckSignals")
    python = [getattr(ctypes.pythonapi, name) for name in names]
    pointers = [getattr(library, f"unfold_{instructions}"), *python]
    kind = ctypes.PYFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 4, ctypes.POINTER(Job))
    addresses = (ctypes.cast(pointer, ctypes.c_void_p) for pointer in pointers)
    return functools.partial(kind(("unfold_from_python", library)), *addresses)


def run(job: Any) -> None:
    """Run the kernel. Ctrl-C, or another signal whose handler raises, ends it."""
    if _caller(instruction_set())(job):
        raise MemoryError("The native back end ran out of memory; use a smaller batch.")
