"""Run the stages in a run folder, from the start or from its last checkpoint."""

import logging
import multiprocessing
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import torch
from lightning import Callback, Trainer
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.multiprocessing.spawn import ProcessExitedException, ProcessRaisedException

from unfold.atomic import write_atomically
from unfold.detectors.problem_detector import ProblemDetector
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError, UnfoldWarning
from unfold.export.checkpoint import (
    checkpoint_bytes,
    read_checkpoint,
    schedule_entries,
    schedule_of,
)
from unfold.export.reading import build, read_schedule
from unfold.export.writing import write_schedule
from unfold.processes import launched_machines, launched_outside
from unfold.training.board import Board
from unfold.training.checkpoints import AtomicCheckpoints, SaveRounds
from unfold.training.data import MimoData
from unfold.training.list_network import readout_for
from unfold.training.llr_network import calibration_for
from unfold.training.module import Unfolding
from unfold.training.probe import check_same
from unfold.training.progress_bar import StageBars
from unfold.training.settings import Machines
from unfold.training.signals import StopBetweenBatches
from unfold.training.validation import validate

LIGHTNING_LOGS = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]


def _hush() -> None:
    for log in LIGHTNING_LOGS:
        log.setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    warnings.filterwarnings("ignore", message=".*LeafSpec.*")  # Lightning's use of torch's pytrees


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Lightning's tips, and afterwards undo that and what it put in the environment."""
    levels, environment = [log.level for log in LIGHTNING_LOGS], dict(os.environ)
    try:
        with warnings.catch_warnings():
            _hush()
            yield
    finally:
        for log, level in zip(LIGHTNING_LOGS, levels, strict=True):
            log.setLevel(level)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)


@_quiet()
def check_machines(machines: Machines) -> None:
    """Refuse machines that are not there, before any slow work."""
    if machines.num_nodes > 1 and not launched_outside():
        raise UnfoldError(
            f"Several nodes need Slurm or torchrun; start {machines.devices} processes on each of "
            f"{machines.num_nodes}, or for a new run set trainer.num_nodes=1."
        )
    _trainer(machines, Path(), 1, Callback())


@_quiet()
def fit(
    module: Unfolding,
    data: MimoData,
    machines: Machines,
    folder: Path,
    overrides: Sequence[str] = (),
) -> None:
    """Run the gradient stages. They leave best.ckpt and last.ckpt."""
    if (folder / "last.ckpt").exists():
        module.restore(_read(folder / "last.ckpt"))
    rounds = len(module.rounds) - module.progress.rounds
    board = Board(folder / "tensorboard", module.provenance["config"], overrides)
    trainer = _trainer(machines, folder, rounds, board)
    data.setup()  # once, before other processes ask for the same drops
    callers = set(multiprocessing.active_children())
    try:
        if rounds:
            trainer.fit(module, datamodule=data)
    except SIGTERMException:
        raise SystemExit(143) from None
    except ProcessRaisedException as error:
        _, found, message = str(error).strip().rpartition("UnfoldError: ")
        if not found:
            raise
        raise UnfoldError(message) from None
    except ProcessExitedException as error:
        raise UnfoldError(f"Training stopped: {error}.") from None
    finally:  # a signal to this process alone must not leave the ranks training
        if (ranks := getattr(trainer.strategy.launcher, "procs", None)) is not None:
            for rank in ranks or set(multiprocessing.active_children()) - callers:
                rank.kill()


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


class _ShareThreads(Callback):
    """Gives each process that DDP starts its share of the parent's threads."""

    def __init__(self, processes: int) -> None:
        self.threads = max(1, torch.get_num_threads() // processes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        _hush()  # this is the first code to run in such a process
        vars(self).update(state)

    def setup(self, *_: Any, **__: Any) -> None:
        torch.set_num_threads(self.threads)


def _trainer(machines: Machines, folder: Path, rounds: int, board: Callback) -> Trainer:
    callbacks = [StopBetweenBatches(), StageBars(), board, SaveRounds(folder)]
    plugins: list[Any] = [AtomicCheckpoints()]
    if launched_outside():
        strategy = "ddp"
        machines = machines.model_copy(update=launched_machines())
        if "TORCHELASTIC_RUN_ID" not in os.environ:  # Lightning refuses a plain `srun -n`
            os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(machines.devices))
    else:
        # Plain "ddp" would run the command line again in each process, and with it a whole sweep.
        strategy = "ddp_spawn" if machines.devices > 1 else "auto"
        callbacks.append(_ShareThreads(machines.devices))
        plugins.append(LightningEnvironment())
        os.environ.pop("MASTER_PORT", None)  # the previous job of a sweep left its own
    try:
        return Trainer(
            accelerator=machines.accelerator,
            devices=machines.devices,
            num_nodes=machines.num_nodes,
            strategy=strategy,
            max_epochs=rounds,
            callbacks=callbacks,
            plugins=plugins,
            default_root_dir=folder,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
            inference_mode=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
        )
    except (MisconfigurationException, ValueError) as error:
        raise UnfoldError(f"{str(error).splitlines()[0]} Use trainer=cpu.") from None
