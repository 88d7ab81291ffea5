"""A detector as the bytes that `unfold_receiver_create` takes. native/stored.h reads them.

All is little-endian: "UNFS"; as uint32 the version and the lengths of three arrays; `FIELDS` as
doubles; the table and the network as floats; and the Adler-32 checksum of all that. A later field
goes last, and is zero where it has no effect, so old and new libraries can tell what they can run.
"""

import struct
import zlib

from unfold.apsm.sequences import LARGEST
from unfold.detectors.base import Detector
from unfold.detectors.dispatch import CALLS, FLOAT64
from unfold.errors import UnfoldError
from unfold.llr import list_readout
from unfold.llr.stage import ALL_WEIGHTS
from unfold.native.call import Kernel

FORMAT_VERSION = 1
BASELINES = ("lmmse", "sic", "ep", "kbest")  # those that the library has
WHOLE_FIELDS = (  # of `unfold_schedule`, in its order
    *("version", "kernel", "axes", "levels", "layers", "rho_in_noise", "inertial", "tapered"),
    *("metric", "best_every", "restarts", "depth", "least_depth"),
)
REAL_FIELDS = ("margin", "load", "tolerance", "gate", "offset", "slope", "tail")
FIELDS = (*WHOLE_FIELDS, *REAL_FIELDS, "paths", "paths_of_few")


def kernel_of(detector: Detector) -> Kernel | None:
    """Return what the library would run, if it can."""
    same = detector.is_as_declared("native_kernel", CALLS)
    return detector.native_kernel(FLOAT64, for_llrs=True) if same else None


def fields_of(kernel: Kernel) -> dict[str, float]:
    """Return the kernel's numbers by name. `version` tells the length of its network."""
    length = 0 if kernel.weights is None else len(kernel.weights)
    version = {ALL_WEIGHTS: 2, list_readout.WEIGHTS: 3}.get(length, 1)
    layers = {} if kernel.table is None else {"layers": len(kernel.table)}
    return {"version": version, **layers, **kernel.fields}


def write(detector: Detector) -> bytes:
    """Return the schedule as the C library reads it."""
    if (kernel := kernel_of(detector)) is None:
        raise UnfoldError(f"The C library cannot run {type(detector).__name__}; export a .json.")
    table, network = (
        [] if x is None else x.clamp(-LARGEST, LARGEST).flatten().tolist()
        for x in (kernel.table, kernel.weights)
    )
    numbers = [fields_of(kernel).get(name, 0) for name in FIELDS]
    lengths = len(numbers), len(table), len(network)
    layout = "<4s4I{}d{}f{}f".format(*lengths)
    content = struct.pack(layout, b"UNFS", FORMAT_VERSION, *lengths, *numbers, *table, *network)
    return content + struct.pack("<I", zlib.adler32(content))
