"""A training run: train as a plan says, export the schedule, and compare it on test drops."""

from dataclasses import dataclass
from pathlib import Path

from omegaconf import DictConfig

from unfold.detectors.unfolded import Unfolded
from unfold.evaluation.report import Report
from unfold.export.reading import build
from unfold.export.writing import write_schedule
from unfold.processes import is_first
from unfold.runs import closing
from unfold.runs.training_plan import Train, TrainingPlan, resolve

__all__ = ["Run", "Train", "TrainingPlan", "resolve", "run", "trained"]


@dataclass(frozen=True)
class Run:
    """A finished run: the trained detector, its folder, and the closing table."""

    detector: Unfolded
    folder: Path
    results: Report


def trained(composed: DictConfig) -> Run | None:
    """Run one job. Of the processes of a launcher, only the first returns it."""
    return run(resolve(composed))


def run(plan: TrainingPlan) -> Run | None:
    """Train, from the last checkpoint if there is one; then export and compare."""
    from unfold.training import fit  # Lightning is slow to import
    from unfold.training.module import Unfolding
    from unfold.training.probe import probe

    settings, data, detector, start = plan.settings, plan.data, plan.new_detector(), plan.start
    probe(detector, data)  # it gives lazy layers their shapes
    module = Unfolding(detector, settings.training, plan.provenance, plan.new_detector)
    if not is_first():
        fit.fit(module, data, settings.trainer, plan.place.folder)
        return None
    before = {"start": start} if start else {"untrained": detector.schedule()}
    with plan.place.claimed(plan.config, plan.identity) as folder:
        print(f"Training {detector.algorithm}, {detector.layers} layers, in {folder}", flush=True)
        if start and not plan.place.resumed:
            write_schedule(start, folder / "start.json")
        test_drops = data.source.open("test")  # a fault in them should show before training
        fit.fit(module, data, settings.trainer, folder, plan.place.overrides)
        schedule = fit.export(data, folder, plan.backend)
        notes = closing.draw(schedule, *fit.history(folder), settings.training, folder)
        arguments = (data.source, test_drops, settings.test, settings.training, plan.backend)
        results = closing.compare({"learned": schedule} | before, *arguments, notes, folder)
    return Run(build(schedule, plan.backend), folder, Report(results, folder))
