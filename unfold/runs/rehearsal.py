"""Go once through all that a training run does, on a few channels, before it takes hours."""

import tempfile
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch

from unfold.detectors.modes import evaluating
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError, UnfoldWarning
from unfold.evaluation.monte_carlo import count_details, count_errors
from unfold.export.reading import build, read_schedule
from unfold.export.writing import write_schedule
from unfold.runs.closing import closing_lineup
from unfold.runs.training_plan import TrainingPlan
from unfold.training.llr_network import observed
from unfold.training.module import loss_of
from unfold.training.probe import check_same, probe

CHANNELS = 4


def rehearse(detector: Unfolded, plan: TrainingPlan) -> None:
    """Refuse a run that would fail later. `detector` is used up."""
    data, training, machines = plan.data, plan.settings.training, plan.settings.trainer
    batch = data.draw("validation", 1, CHANNELS, training.snr_db).batch
    with _trying(detector, "on its first call"):
        probe(detector, data)
    for name, stage in training.stages.items():  # a step under DDP may need the other processes
        with _trying(detector.train(name == "backprop"), f"in the {name} stage"):
            if stage.steps and machines.devices * machines.num_nodes == 1:
                channels = stage.channels if name == "backprop" else CHANNELS
                step = data.draw(name, 0, channels, training.snr_db)
                loss_of(detector, step, training).backward()
    with _trying(detector, "to be stored"), tempfile.TemporaryDirectory() as folder:
        write_schedule(detector.schedule(), Path(folder, "schedule.json"))
        rebuilt = build(schedule := read_schedule(folder), plan.backend)
        check_same(rebuilt, probe(detector, data), data)
    with _trying(detector, "in the calibration of its LLRs, which training.soft.channels=0 skips"):
        if rebuilt.calibrates_llrs and training.soft.channels:
            observed(rebuilt, batch, torch.Generator())  # type: ignore[arg-type]
    for label, each in closing_lineup({"learned": schedule}, training, plan.backend).items():
        with _trying(detector, f"in the closing table, at {label}"), evaluating(each):
            count_errors(each, np.arange(CHANNELS), batch)
            if plan.settings.test.detail_vectors:
                count_details(each, batch)
            list(each.trace(*batch[:3]))


@contextmanager
def _trying(detector: Unfolded, where: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore", category=UnfoldWarning):  # the run gives them
            yield
    except (UnfoldError, OSError, MemoryError):
        raise
    except Exception as error:  # it is the user's code
        frames = traceback.extract_tb(error.__traceback__)
        line = next(x for x in reversed(frames) if not x.filename.startswith(torch.__path__[0]))
        raise UnfoldError(
            f"{type(detector).__name__} fails {where} ({type(error).__name__}: "
            f"{' '.join(str(error).split())}); see {line.filename}, line {line.lineno}."
        ) from error
