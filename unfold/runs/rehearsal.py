"""Go once through all that a training run does, on a few channels, before it takes hours."""

import tempfile
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import torch

from unfold.detectors.modes import evaluating
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError, UnfoldWarning
from unfold.evaluation.monte_carlo import count_details, count_errors
from unfold.export.reading import build, read_schedule
from unfold.export.writing import write_schedule
from unfold.runs import no_effect
from unfold.runs.closing import closing_lineup
from unfold.runs.request import Request
from unfold.runs.training_plan import TrainingPlan
from unfold.training.data import Step
from unfold.training.llr_network import observed
from unfold.training.module import loss_of
from unfold.training.probe import check_kernel, check_same, probe

CHANNELS = 4


def rehearse(detector: Unfolded, plan: TrainingPlan, request: Request | None = None) -> None:
    """Refuse a run that would fail later, and warn of what has no effect. `detector` is used up."""
    machines, kind = plan.settings.trainer, type(detector)
    # A step under DDP may need the other processes.
    alone = machines.devices * machines.num_nodes == 1
    with no_effect.recording(kind) as called:
        with _trying(detector, "on its first call"):
            probe(detector, plan.data)
        steps = _take_steps(detector, plan) if alone else {}
        in_training = set(called)
        _close(detector, plan)
        with suppress(Exception), _trying(detector, ""), evaluating(detector):  # It may have none.
            detector.llr(*plan.data.draw("validation", 1, 1, plan.data.settings.snr_db).batch[:3])
    no_effect.warn_of_steps(kind, in_training if alone else called, called)
    no_effect.warn_of_keys(detector, plan, request or Request(), steps.get("backprop"))


def _take_steps(detector: Unfolded, plan: TrainingPlan) -> dict[str, Step]:
    """Differentiate the loss of each stage, and return the batches."""
    training, steps = plan.settings.training, {}
    for name, stage in ((name, x) for name, x in training.stages.items() if x.steps):
        channels = stage.channels if name == "backprop" else CHANNELS
        steps[name] = step = plan.data.draw(name, 0, channels, training.snr_db)
        with _trying(detector.train(name == "backprop"), f"in the {name} stage"):
            (loss := loss_of(detector, step, training)).backward()
            is_short = training.phase(name, 0, detector.period).layers.stop < detector.period
            if is_short and loss == loss_of(
                detector, step._replace(number=stage.steps - 1), training
            ):
                raise UnfoldError(
                    f"training.grow cannot shorten {type(detector).__name__}; loop over the rows "
                    "of self.table(x) or over range(self.layers), or leave it out."
                )
    return steps


def _close(detector: Unfolded, plan: TrainingPlan) -> None:
    """Store the detector, load it, calibrate it and compare it."""
    data, training = plan.data, plan.settings.training
    batch = data.draw("validation", 1, CHANNELS, training.snr_db).batch
    with _trying(detector, "to be stored"), tempfile.TemporaryDirectory() as folder:
        write_schedule(detector.schedule(), Path(folder, "schedule.json"))
        rebuilt = build(schedule := read_schedule(folder), plan.backend)
        check_same(rebuilt, probe(detector, data), data)
    if rebuilt.backend_in_use() == "native":
        with _trying(detector, "in torch"):
            check_kernel(schedule, batch)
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
