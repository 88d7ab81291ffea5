"""Read the schedule of a shipped name, a file, a checkpoint or a run folder, and build it."""

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch.nn.parameter import is_lazy

from unfold.detectors.apsm.detector import TUNED
from unfold.detectors.catalogue import algorithm_class
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.detectors.weights import MissingWeights, packed
from unfold.errors import MAX_LAYERS, UnfoldError, one_of, suggestion, whole_number
from unfold.export import array_files, csv_file
from unfold.export.checkpoint import read_checkpoint, schedule_of
from unfold.export.document import digest, from_document
from unfold.export.text import decode, parse_json
from unfold.mixed_constellation import constellation_of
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
    ".ckpt": read_checkpoint,
}


def adapted(
    schedule: Schedule,
    modulation: str | Sequence[str] | None = None,
    effort: float | None = None,
    max_layers: int | None = None,
    paths: int | None = None,
) -> Schedule:
    """Return the schedule for another modulation, effort, depth or width, if it can be."""
    model = algorithm_class(schedule.algorithm)
    if paths is not None:
        if not model.reads_paths:
            raise UnfoldError(f"{schedule.algorithm} has no paths; those need guided.")
        schedule = replace(schedule, options=dict.fromkeys(("paths", "paths_of_few"), paths))
        model.from_schedule(schedule, backend="torch")  # it knows their range
    modulation = constellation_of(schedule.modulation if modulation is None else modulation).name
    if modulation != schedule.modulation and not model.any_modulation:
        raise UnfoldError(
            f"The schedule is for {schedule.modulation}, not {modulation}; "
            "train one, or use guided, soft or search."
        )
    if effort is None and max_layers is None:
        return replace(schedule, modulation=modulation)
    if "effort" not in model.run_options:
        raise UnfoldError(
            f"{schedule.algorithm} has a fixed depth; effort and max_layers need search."
        )
    options = {**schedule.options, **({} if max_layers is None else {"max_layers": max_layers})}
    detector = model.from_schedule(
        replace(schedule, options=options), effort=1 if effort is None else effort, backend="torch"
    )
    return replace(schedule, modulation=modulation, options=detector.schedule().options)


def resized(schedule: Schedule, layers: int) -> Schedule:
    """Return a start of another depth, with no tail. The values of new layers repeat the last.

    Weights that belong to a new layer are those of the detector's constructor.
    """
    layers = whole_number("model.layers", layers, 1, MAX_LAYERS)
    other = schedule.at_depth(layers).with_tail_from(layers)
    if schedule.weights is None or layers == schedule.layers == schedule.learned_layers:
        return other
    stored = build(schedule, "torch")._tensors()
    tensors = algorithm_class(schedule.algorithm)._constructed(other, 0, {})._tensors()
    for name in tensors.keys() & stored.keys():
        new, old = tensors[name], stored[name]
        if is_lazy(new) or new.shape == old.shape:
            tensors[name] = old
        elif new.shape[1:] == old.shape[1:]:  # It has a row for each layer.
            tensors[name] = torch.cat([old[: len(new)], new[len(old) :]])
    return replace(other, weights=packed(tensors))


def build(
    schedule: Schedule, backend: str = "auto", tolerance: float | None = None, **more: Any
) -> Unfolded:
    """Return the detector of a schedule. Of `more`, it gets those that are its `run_options`."""
    model = algorithm_class(schedule.algorithm)
    given = more | {"backend": one_of("backend", backend, BACKENDS), "tolerance": tolerance}
    if tolerance is not None and "tolerance" not in model.run_options:
        raise UnfoldError(f"{schedule.algorithm} has no rule with a tolerance; leave it out.")
    return model.from_schedule(schedule, **{x: given[x] for x in model.run_options if x in given})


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
    if path.is_dir():
        try:
            return _read_file(path / "schedule.json")
        except MissingWeights:
            if not (path / "best.ckpt").exists():
                raise
            return _read_file(path / "best.ckpt")
    return _read_file(path.with_suffix(".json") if path.suffix == ".safetensors" else path)


def _read_file(path: Path) -> Schedule:
    if path.name.partition("@")[0] == TUNED and not path.is_file():
        raise UnfoldError(
            f"{TUNED} depends on the channels; list it in an evaluation's detectors, or pass "
            f"the {TUNED}_LAYERS.json of a run."
        )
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
        if reader is read_checkpoint:
            return schedule_of(document)
        return from_document(document, partial(_weights_beside, path))
    except UnfoldError as error:
        raise type(error)(f"{path}: {error}") from None


def _weights_beside(path: Path, wanted: str | None) -> bytes | None:
    """The digest finds them, also if one of the two files has been renamed."""
    files = sorted(path.parent.glob("*.safetensors"), key=lambda each: each.stem != path.stem)
    for file in files if wanted else ():
        if digest(content := file.read_bytes()) == wanted:
            return content
    return None
