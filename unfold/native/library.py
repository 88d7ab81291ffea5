"""Load the compiled kernel and choose its instruction set."""

import ctypes
import functools
import importlib.util
import logging
import os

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


def run(job: Job) -> None:
    """Run the kernel."""
    entry = getattr(_library(), f"unfold_{instruction_set()}")
    entry.restype = ctypes.c_int64
    if entry(ctypes.byref(job)):
        raise MemoryError("The native back end ran out of memory; use a smaller batch.")
