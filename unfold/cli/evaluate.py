"""unfold-evaluate: measure schedules and baselines on the same transmissions."""

from pathlib import Path

from omegaconf import DictConfig

from unfold.cli.launch import launch
from unfold.evaluation.team import Team
from unfold.runs.evaluation import evaluated


def main() -> None:
    """Run the command."""
    launch("evaluate", evaluate)


def evaluate(composed: DictConfig) -> None:
    """Run one job, and print its table."""
    team = Team.launched()
    report = evaluated(composed, {}, team)
    if report.folder == Path() and team.rank:
        return
    files = "The plots are" if composed.redraw else "results.json, results.csv and the plots are"
    print(f"{report}\n\n{files} in {report.folder}")
