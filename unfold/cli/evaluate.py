"""unfold-evaluate: measure schedules and baselines on the same transmissions."""

from pathlib import Path

from omegaconf import DictConfig

from unfold.cli.launch import launch
from unfold.process_group import ProcessGroup
from unfold.runs.evaluation import evaluated
from unfold.runs.request import Request
from unfold.runs.sweep_table import score_of


def main() -> None:
    """Run the command."""
    launch("evaluate", evaluate)


def evaluate(composed: DictConfig) -> float | None:
    """Run one job, and print its table. With `split=val`, return the first detector's score."""
    group = ProcessGroup.launched()
    report = evaluated(composed, {}, group, Request.running())
    if report.folder == Path() and group.rank:
        return None
    measured = "" if composed.redraw else "results.json, results.csv, "
    print(f"{report}\n\n{measured}results.tex and the plots are in {report.folder}")
    return score_of(report.results)
