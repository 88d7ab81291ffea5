"""A training run: train as a plan says, export the schedule, and compare it on test drops."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from omegaconf import DictConfig

from unfold.detectors.apsm.detector import TUNED
from unfold.detectors.unfolded import Unfolded
from unfold.evaluation.report import Report
from unfold.evaluation.styles import counted
from unfold.export.reading import build
from unfold.export.writing import write_schedule
from unfold.runs import closing, tuned_rival
from unfold.runs.request import Request
from unfold.runs.sweep import job_at
from unfold.runs.training_plan import Train, TrainingPlan, resolve
from unfold.training.learning_curve import rounds

if TYPE_CHECKING:
    from unfold.training.callbacks import Attached

__all__ = ["Run", "Train", "TrainingPlan", "resolve", "run", "trained"]


@dataclass(frozen=True)
class Run:
    """A finished run, as `unfold.train` returns it.

    Args:
        detector: the trained detector, frozen.
        folder: where its files are.
        results: the closing table, on test drops.
    """

    detector: Unfolded
    folder: Path
    results: Report

    @property
    def score(self) -> float:
        """The detector's score on validation drops. Lower is better."""
        return float(self.results.results.provenance["validation"]["score"])


def trained(composed: DictConfig, request: Request | None = None) -> Run | None:
    """Run one job. Of the processes of a launcher, only the first returns it."""
    return run(resolve(composed, request))


def run(plan: TrainingPlan, more: "Attached | None" = None) -> Run | None:
    """Train, from the last checkpoint if there is one; then export and compare.

    `more` has callbacks and loggers beside those of the config.
    """
    from unfold.training import fit  # Lightning is slow to import
    from unfold.training.board import Board
    from unfold.training.callbacks import Attached
    from unfold.training.module import Unfolding
    from unfold.training.probe import probe

    settings, data, detector, start = plan.settings, plan.data, plan.new_detector(), plan.start
    probe(detector, data)  # it gives lazy layers their shapes
    module = Unfolding(detector, settings.training, plan.provenance, plan.new_detector)
    before = {"start": start} if start else {"untrained": detector.schedule()}
    with plan.place.claimed(plan.config, plan.identity, plan.group) as folder:
        attached = Attached.of_config(settings.callbacks, settings.logger, folder)
        attached = attached.joined(more or Attached())
        stages = partial(fit.run_stages, module, data, settings.trainer, folder, plan.group)
        if plan.group.rank:
            stages(Board(folder, {}), attached)  # It writes only in the first process.
            return None

        # Run the gradient stages.
        depth = counted(detector.layers, "layer")
        backend = "native" if detector.backend_in_use() == "native" else "torch"
        print(f"Training {detector.algorithm}, {depth}, in {folder}")
        print(f"The back end is {backend}.", flush=True)
        if start and not (folder / "start.json").exists():
            write_schedule(start, folder / "start.json")
        test_drops = data.source.open("test")  # a fault in them should show before training
        schedules, watched = dict(before), {}
        if not settings.training.by_information:
            rival = plan.rival or tuned_rival.of_training(plan.place, detector, data)
            tuned_rival.store([rival], folder)
            schedules[f"{TUNED}@{rival.layers}"] = rival
            if all(system.constellation == data.constellation for system in data.systems):
                watched[TUNED] = build(rival, plan.backend)
        swept = found[0].hyperparameters(found[1]) if (found := job_at(folder)) else {}
        shown = plan.provenance["config"], plan.place.origin.overrides, swept
        board = Board(log_folder(folder), *shown, watched, own_folder=folder / "tensorboard")
        stages(board, attached)

        # Export the schedule, score it on validation drops, and compare it on test drops.
        schedule = fit.export(data, folder, plan.backend)
        history, best = fit.history(folder)
        validation = closing.validated(schedule, data, plan.backend)
        board.add_final_score(validation["score"], history)
        validation |= {name: board.rival(name, data).headline() for name in watched}
        notes = closing.draw(schedule, history, best, settings.training, folder)
        notes += fit.stop_notes(folder, settings.training)
        arguments = (data.source, test_drops, settings.test, settings.training, plan.backend)
        schedules, curve = {"learned": schedule} | schedules, rounds(history, best)
        results = closing.compare(schedules, *arguments, notes, folder, validation, curve)
    return Run(build(schedule, plan.backend), folder, Report(results, folder))


def log_folder(folder: Path) -> Path:
    """Return where a run writes for TensorBoard. The jobs of a sweep lie side by side."""
    found = job_at(folder)
    return found[0].log_folder(found[1]) if found else folder / "tensorboard"
