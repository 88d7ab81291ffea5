"""Write a schedule in the format that a file name asks for."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from unfold.atomic import write_atomically
from unfold.constellation import Constellation
from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.base import Detector
from unfold.detectors.catalogue import detector
from unfold.detectors.dispatch import CALLS
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError, one_of, warn
from unfold.export import array_files, c_bytes, c_header, csv_file, onnx_model
from unfold.export.document import to_document
from unfold.export.options import is_plain
from unfold.export.reading import build


def _json(schedule: Schedule) -> str:
    fields = (
        f"{json.dumps(name)}: {json.dumps(value, indent=1 if name == 'provenance' else None)}"
        for name, value in to_document(schedule).items()
    )
    return "{\n" + ",\n".join(fields) + "\n}\n"


WRITERS: dict[str, Callable[[Schedule], str | bytes]] = {
    ".json": _json,
    ".csv": csv_file.write,
    ".npz": array_files.write_npz,
    ".mat": array_files.write_mat,
    ".h": c_header.write,
    ".bin": lambda schedule: c_bytes.write(build(schedule, "torch")),
    ".onnx": onnx_model.write,
}


def only_json_holds(schedule: Schedule) -> bool:
    """Tell whether it has weights, or no sequences."""
    return schedule.weights is not None or not schedule.values


def render(schedule: Schedule, path: Path) -> str | bytes:
    """Return what the file at `path` would hold."""
    kind = one_of("file type", path.suffix.lower(), WRITERS)
    if kind != ".json" and only_json_holds(schedule):
        raise UnfoldError(
            f"A {kind} file cannot hold the weights of {schedule.algorithm}; "
            "export a .json, which gets a .safetensors file beside it."
        )
    if "," in schedule.modulation and kind in (".h", ".bin", ".onnx"):
        raise UnfoldError(
            f"A {kind} file has one modulation; export any, and choose them in unfold_slot."
        )
    for name, value in schedule.options.items():
        if not is_plain(value):
            raise UnfoldError(
                f"No file holds the option {name}={value!r} of {schedule.algorithm}; make it a "
                "number, a string, None, or a list or dictionary of those."
            )
    return c_header.write(schedule, path.stem) if kind == ".h" else WRITERS[kind](schedule)


def render_baseline(name: str, modulation: str, path: Path) -> str | bytes:
    """Return a file from which the C library runs one of `c_bytes.BASELINES`."""
    return _for_library(detector(name, Constellation(modulation).name, backend="torch"), path)


def _for_library(baseline: Detector, path: Path) -> str | bytes:
    kernel, kind = c_bytes.kernel_of(baseline), path.suffix.lower()
    one = kernel and kernel.name in c_bytes.BASELINES and kernel.constellation.user_bits() is None
    if not one or kind not in (".h", ".bin"):
        raise UnfoldError(
            f"{type(baseline).__name__} has no schedule to write as this file type; only "
            f"{', '.join(c_bytes.BASELINES)} with one modulation go into a .h or a .bin."
        )
    return c_header.bytes_only(baseline, path.stem) if kind == ".h" else c_bytes.write(baseline)


def files_of(schedule: Schedule, path: Path) -> dict[Path, str | bytes]:
    """Return each file with its content. The weights come first, so no schedule lacks them."""
    content = render(schedule, path)
    if schedule.weights is None:
        return {path: content}
    return {path.with_suffix(".safetensors"): schedule.weights, path: content}


def write_schedule(schedule: Schedule, path: str | os.PathLike[str]) -> None:
    """Write the schedule and any weights, each atomically."""
    for file, content in files_of(schedule, Path(path).expanduser()).items():
        write_atomically(file, content)


def write_detector(given: Any, path: str | os.PathLike[str]) -> None:
    """Write a detector, unless the file would give another."""
    if not isinstance(given, Detector):
        raise UnfoldError(f"A {type(given).__name__} is no detector; pass one, and then the path.")
    if not isinstance(given, Unfolded):
        return write_atomically(file := Path(path).expanduser(), _for_library(given, file))
    if not given.is_as_declared("algorithm", CALLS):
        raise UnfoldError(
            f"{type(given).__name__} changes the steps of {given.algorithm}, and would load "
            "without them; give the class an algorithm of its own."
        )
    if "tolerance" in given.run_options and (stop := cast(Apsm, given).variant.tolerance):
        warn(f"A schedule holds no tolerance; load it with tolerance={stop:g}.")
    return write_schedule(given.schedule(), path)
