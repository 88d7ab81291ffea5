"""Write a schedule in the format that a file name asks for."""

import json
from collections.abc import Callable
from pathlib import Path

from unfold.atomic import write_atomically
from unfold.constellation import Constellation
from unfold.detectors.catalogue import detector
from unfold.detectors.schedule import Schedule
from unfold.errors import UnfoldError, one_of
from unfold.export import array_files, c_bytes, c_header, csv_file, onnx_model
from unfold.export.document import to_document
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


def render(schedule: Schedule, path: Path) -> str | bytes:
    """Return what the file at `path` would hold."""
    kind = one_of("file type", path.suffix.lower(), WRITERS)
    if kind != ".json" and (schedule.weights is not None or not schedule.values):
        raise UnfoldError(
            f"A {kind} file cannot hold the weights of {schedule.algorithm}; "
            "export a .json, which gets a .safetensors file beside it."
        )
    if "," in schedule.modulation and kind in (".h", ".bin", ".onnx"):
        raise UnfoldError(
            f"A {kind} file has one modulation; export any, and choose them in unfold_slot."
        )
    return c_header.write(schedule, path.stem) if kind == ".h" else WRITERS[kind](schedule)


def render_baseline(name: str, modulation: str, path: Path) -> str | bytes:
    """Return a file from which the C library runs one of `c_bytes.BASELINES`."""
    baseline = detector(name, Constellation(modulation).name, backend="torch")
    if one_of(f"file type for {name}", path.suffix.lower(), (".h", ".bin")) == ".h":
        return c_header.bytes_only(baseline, path.stem)
    return c_bytes.write(baseline)


def files_of(schedule: Schedule, path: Path) -> dict[Path, str | bytes]:
    """Return each file with its content. The weights come first, so no schedule lacks them."""
    content = render(schedule, path)
    if schedule.weights is None:
        return {path: content}
    return {path.with_suffix(".safetensors"): schedule.weights, path: content}


def write_schedule(schedule: Schedule, path: Path) -> None:
    """Write the schedule and any weights, each atomically."""
    for file, content in files_of(schedule, path).items():
        write_atomically(file, content)
