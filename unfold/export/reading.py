"""Turn a shipped name, a schedule file, a checkpoint or a run folder into a detector."""

import logging
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from unfold.constellation import Constellation
from unfold.detectors.apsm.continuation import continued
from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.apsm.soft.detector import ApsmSoft
from unfold.detectors.catalogue import algorithm_class
from unfold.detectors.schedule import Schedule
from unfold.detectors.search.base import Searching
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError, one_of, suggestion
from unfold.export import array_files, csv_file
from unfold.export.checkpoint import read_checkpoint
from unfold.export.document import from_document
from unfold.export.text import decode, parse_json
from unfold.native.library import BACKENDS
from unfold.resources import resource_folder

MAX_FILE_BYTES = 2**28
READERS: dict[str, Callable[[bytes], Any]] = {
    ".json": lambda content: parse_json(decode(content)),
    ".csv": csv_file.read,
    ".tsv": csv_file.read,
    ".txt": csv_file.read,
    ".npz": array_files.read_npz,
    ".mat": array_files.read_mat,
    ".ckpt": lambda content: read_checkpoint(content)["unfold"]["schedule"],
}


def load(
    source: str | os.PathLike[str],
    *,
    backend: str = "auto",
    extra_layers: int = 0,
    tolerance: float | None = None,
    modulation: str | None = None,
    effort: float | None = None,
    max_layers: int | None = None,
) -> Unfolded:
    """Return a trained detector. Its `provenance` tells how it was trained.

    Args:
        source: a shipped name, a .json, .csv, .npz, .mat or .ckpt file, or a run folder.
        backend: auto, native or torch. OAMP-Net2 and MMNet-iid are always torch.
        extra_layers: how far to run past the learned layers, with values that converge.
        tolerance: ε of the stopping rule ‖xₙ₊₁ − xₙ‖ ≤ ε.
        modulation: for `soft`, `search` and their kinds, which serve any.
        effort: for a search: above 1 takes more time for fewer errors, below 1 less.
        max_layers: for a search: the most layers for one vector.
    """
    schedule = continued(read_schedule(source), extra_layers)
    return build(adapted(schedule, modulation, effort, max_layers), backend, tolerance)


def adapted(
    schedule: Schedule,
    modulation: str | None = None,
    effort: float | None = None,
    max_layers: int | None = None,
) -> Schedule:
    """Return the schedule for another modulation, effort or depth, if its algorithm allows that."""
    model = algorithm_class(schedule.algorithm)
    modulation = Constellation(schedule.modulation if modulation is None else modulation).name
    if modulation != schedule.modulation and not model.any_modulation:
        raise UnfoldError(
            f"The schedule is for {schedule.modulation}, not {modulation}; "
            "train one, or use soft or search."
        )
    if effort is None and max_layers is None:
        return replace(schedule, modulation=modulation)
    if not issubclass(model, Searching):
        raise UnfoldError(
            f"{schedule.algorithm} has a fixed depth; effort and max_layers need search."
        )
    options = {**schedule.options, **({} if max_layers is None else {"max_layers": max_layers})}
    detector = model.from_schedule(
        replace(schedule, options=options), effort=1 if effort is None else effort, backend="torch"
    )
    return replace(schedule, modulation=modulation, options=detector.schedule().options)


def build(schedule: Schedule, backend: str = "auto", tolerance: float | None = None) -> Unfolded:
    """Return the detector of a schedule."""
    model = algorithm_class(schedule.algorithm)
    if issubclass(model, Apsm):
        return model.from_schedule(schedule, backend=backend, tolerance=tolerance)
    one_of("backend", backend, BACKENDS)
    if tolerance is not None:
        raise UnfoldError(f"{schedule.algorithm} has no rule with a tolerance; leave it out.")
    return model.from_schedule(
        schedule, **{"backend": backend} if issubclass(model, Searching | ApsmSoft) else {}
    )


def shipped() -> dict[str, Path]:
    """Return the schedules that come with the package, by name."""
    return {path.stem: path for path in sorted(resource_folder("checkpoints").glob("*.json"))}


def read_schedule(source: str | os.PathLike[str]) -> Schedule:
    """Return the checked schedule that `source` names."""
    path = shipped().get(source) if isinstance(source, str) else None
    if path and Path(source).exists():
        logging.getLogger(__name__).warning(
            "Using the shipped %s; write ./%s for your own.", source, source
        )
    path = path or Path(source).expanduser()
    path = path / "schedule.json" if path.is_dir() else path
    if not path.is_file():
        raise UnfoldError(
            f"{path} does not exist.{suggestion(path.name, shipped())} "
            f"Pass a file, or a shipped name: {', '.join(shipped())}."
        )
    try:
        reader = READERS[one_of("file type", path.suffix.lower(), READERS)]
        if path.stat().st_size > MAX_FILE_BYTES:
            raise UnfoldError(
                f"A schedule has at most {MAX_FILE_BYTES >> 20} MiB; pass another file."
            )
        try:
            document = reader(path.read_bytes())
        except UnfoldError:
            raise
        except Exception as error:  # the libraries raise almost anything for a damaged file
            raise UnfoldError(f"It cannot be read ({error}); export it again.") from error
        return from_document(document)
    except UnfoldError as error:
        raise UnfoldError(f"{path}: {error}") from None
