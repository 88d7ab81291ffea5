"""Load the compiled kernel and choose its instruction set."""

import ctypes
import functools
import importlib.util
import logging
import os
from collections.abc import Callable

from unfold.errors import UnfoldError, one_of

BACKENDS = ("auto", "native", "torch")
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
KERNELS = (
    "apsm",
    "search",
    "stop",
    "lmmse",
    "zf",
    "sic",
    "kbest",
    "ep",
    "sphere",
    "soft",
    "soft_inverse_free",
)
MISSING = "The native back end was not built: install a C++ compiler and reinstall apsm-unfold"


class Job(ctypes.Structure):
    """`struct Job` of job.h."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("y", "h", "noise_var", "table", "x_grad")),
        *((name, ctypes.c_void_p) for name in ("x", "trace", "logits", "table_grad")),
        *((name, ctypes.c_int64) for name in ("channels", "vectors", "antennas", "users")),
        *((name, ctypes.c_int64) for name in ("members", "layers", "threads", "is_double")),
        *((name, ctypes.c_int64) for name in ("axes", "levels", "rho_in_noise", "inertial")),
        *((name, ctypes.c_int64) for name in ("tapered", "metric", "best_every")),
        *((name, ctypes.c_double) for name in ("margin", "load", "tolerance", "signal_clip")),
        *((name, ctypes.c_void_p) for name in ("prior", "network", "llr", "counts", "workspace")),
        *((name, ctypes.c_int64) for name in ("workspace_bytes", "kernel", "paths")),
        *((name, ctypes.c_int64) for name in ("restarts", "depth", "least_depth")),
        *((name, ctypes.c_double) for name in ("offset", "slope", "gate", "tail")),
        *((name, ctypes.c_int64) for name in ("table_size", "network_size")),
        ("watch", ctypes.c_void_p),
    )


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
    """Return the instruction sets that this machine can run, fastest last; none if unbuilt."""
    library = _library()
    return INSTRUCTION_SETS[: library.unfold_instruction_sets()] if library else ()


def instruction_set() -> str:
    """Return the fastest instruction set, or the one that `$UNFOLD_ISA` names."""
    chosen = os.environ.get("UNFOLD_ISA") or instruction_sets()[-1]
    return one_of("UNFOLD_ISA", chosen, instruction_sets())


def resolve(backend: str) -> str:
    """Return "native" or "torch" for a user's choice of back end."""
    if one_of("backend", backend, BACKENDS) == "torch":
        return "torch"
    if instruction_sets():
        return "native"
    if backend == "native":
        raise UnfoldError(f"{MISSING}, or use backend=torch.")
    _announce_fallback()
    return "torch"


@functools.cache
def _announce_fallback() -> None:
    logging.getLogger(__name__).warning("%s. Using the slower torch back end.", MISSING)


@functools.cache
def _caller(instructions: str) -> Callable[[Job], int]:
    """The kernel lets go of the interpreter's lock, and takes it now and then for signals."""
    library = _library()
    assert library is not None
    names = ("PyEval_SaveThread", "PyEval_RestoreThread", "PyErr_CheckSignals")
    python = [getattr(ctypes.pythonapi, name) for name in names]
    pointers = [getattr(library, f"unfold_{instructions}"), *python]
    kind = ctypes.PYFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 4, ctypes.POINTER(Job))
    addresses = (ctypes.cast(pointer, ctypes.c_void_p) for pointer in pointers)
    return functools.partial(kind(("unfold_from_python", library)), *addresses)


def run(job: Job) -> None:
    """Run the kernel. Ctrl-C, or another signal whose handler raises, ends it."""
    if _caller(instruction_set())(job):
        raise MemoryError("The native back end ran out of memory; use a smaller batch.")
