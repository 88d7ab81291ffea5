"""Run the stages in a run folder, from the start or from its last checkpoint."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from lightning import Callback
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import Logger

from unfold.atomic import write_atomically
from unfold.detectors.problem_detector import ProblemDetector
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError, UnfoldWarning, warn
from unfold.export.checkpoint import (
    checkpoint_bytes,
    read_checkpoint,
    schedule_entries,
    schedule_of,
)
from unfold.export.reading import build, read_schedule
from unfold.export.writing import write_schedule
from unfold.process_group import ProcessGroup
from unfold.training.board import Board
from unfold.training.callbacks import Attached
from unfold.training.checkpoints import SaveRounds
from unfold.training.data import MimoData
from unfold.training.list_network import readout_for
from unfold.training.llr_network import calibration_for
from unfold.training.module import Unfolding
from unfold.training.probe import check_same
from unfold.training.progress_bar import StageBars
from unfold.training.settings import Machines, Training
from unfold.training.trainer import running
from unfold.training.validation import validate


def fit(
    module: Unfolding,
    data: MimoData,
    machines: Machines,
    folder: Path,
    overrides: Sequence[str] = (),
) -> None:
    """Run the gradient stages, in the processes at hand and with a TensorBoard log in `folder`."""
    board = Board(folder / "tensorboard", module.provenance["config"], overrides)
    run_stages(module, data, machines, folder, ProcessGroup.launched(), board)


def run_stages(
    module: Unfolding,
    data: MimoData,
    machines: Machines,
    folder: Path,
    group: ProcessGroup,
    *watching: Callback | Attached,
) -> None:
    """Run the rounds that `folder` lacks. They leave best.ckpt and last.ckpt."""
    last, ours = folder / "last.ckpt", [x for x in watching if isinstance(x, Callback)]
    attached = next((x for x in watching if isinstance(x, Attached)), Attached())
    names = [each.state_key for each in attached.callbacks]
    if checkpoint := group.from_first(lambda: _read(last) if last.exists() else None):
        module.restore(checkpoint)
    data.setup()  # once, before other processes ask for the same drops
    stored = checkpoint["unfold"] if checkpoint else {}
    missing = [name for name in stored.get("callbacks", ()) if name not in names]
    if module.progress.rounds == len(module.rounds) or (stored.get("has_ended") and not missing):
        return
    if missing:
        warn(f"The run goes on without {', '.join(missing)}; to keep that, pass it again.")
    has_bar = any(isinstance(each, ProgressBar) for each in attached.callbacks)
    bars = [StageBars()] * (not has_bar and machines.passed_on().get("enable_progress_bar", True))
    callbacks = [*bars, *ours, *attached.callbacks, SaveRounds(folder, names)]
    loggers = [*attached.loggers, *(each for each in ours if isinstance(each, Logger))]
    with running(machines, group, len(module.rounds), callbacks, loggers, folder) as trainer:
        trainer.fit(module, datamodule=data)


def export(data: MimoData, folder: Path, backend: str) -> Schedule:
    """Calibrate the LLRs of best.ckpt, write schedule.json, and check what that file gives."""
    checkpoint = _read(folder / "best.ckpt")
    entries, schedule = checkpoint["unfold"], schedule_of(checkpoint)
    if not entries.get("calibrated"):  # a finished run may be resumed
        schedule = _calibrated(schedule, data, backend)
        state = _fitted_state(build(schedule, backend))
        checkpoint["state_dict"] |= {f"detector.{name}": x for name, x in state.items()}
        entries |= schedule_entries(schedule) | {"calibrated": True}
        write_atomically(folder / "best.ckpt", checkpoint_bytes(checkpoint))
    write_schedule(schedule, folder / "schedule.json")
    if "probe" in entries:
        check_same(build(read_schedule(folder / "schedule.json"), backend), entries["probe"], data)
    return schedule


def history(folder: Path) -> tuple[list[dict[str, Any]], int]:
    """Return a row for each validation, and the round that was best; 0 is the start."""
    progress = _read(folder / "last.ckpt")["unfold"]["progress"]
    return progress.get("history", []), progress["best_round"]


def stop_notes(folder: Path, settings: Training) -> list[str]:
    """Return a note for the closing table, if a callback or the time limit has stopped the run."""
    stored = _read(folder / "last.ckpt")["unfold"]
    rounds = settings.rounds(stored["progress"].get("stopped_at", {}))
    if stored["progress"]["rounds"] == len(rounds):
        return []
    done = f"after {stored['progress']['steps']:,} of {sum(len(x.steps) for x in rounds):,} steps"
    if stored["has_ended"]:
        return [f"A callback ended the training {done}."]
    return [f"The training ran out of time {done}; with resume= it goes on."]


def _calibrated(schedule: Schedule, data: MimoData, backend: str) -> Schedule:
    """LLRs that were trained, or that came with the start, stay unless validation gains."""
    tuned = "start" in schedule.provenance
    before = build(schedule if tuned else replace(schedule, calibration=None), backend)
    if not (before.calibrates_llrs or before.reads_paths) or not data.settings.soft.channels:
        return schedule
    with warnings.catch_warnings(action="ignore", category=UnfoldWarning):  # of the other systems
        if before.reads_paths:
            fitted = replace(
                schedule, arrays={**schedule.arrays, "readout": readout_for(before, data)}
            )
        else:
            network = calibration_for(cast(ProblemDetector, before), data)
            fitted = replace(schedule, llr=None, calibration=network)
    if not data.settings.by_information and not tuned:
        return fitted
    old, new = (validate(x, data, by_information=True) for x in (before, build(fitted, backend)))
    return fitted if new.headline() > old.headline() else schedule


def _fitted_state(detector: Unfolded) -> dict[str, Any]:
    """Return the part of a training's state that the last stage has changed."""
    if detector.reads_paths:
        return detector.make_trainable().get_submodule("readout").state_dict(prefix="readout.")
    return {name: x for name, x in detector.state_dict().items() if name == "llr_stage_network"}


def _read(path: Path) -> dict[str, Any]:
    try:
        return read_checkpoint(path.read_bytes())
    except (UnfoldError, OSError) as error:
        raise UnfoldError(
            f"{path}: {error} To repeat the run, delete last.ckpt and resume."
        ) from None
