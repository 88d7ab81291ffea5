"""unfold-evaluate: measure schedules and baselines on the same transmissions."""

from omegaconf import DictConfig

from unfold.cli.launch import launch
from unfold.runs.evaluation import evaluated


def main() -> None:
    """Run the command."""
    launch("evaluate", evaluate)


def evaluate(composed: DictConfig) -> None:
    """Run one job, and print its table."""
    report = evaluated(composed, {})
    files = "The plots are" if composed.redraw else "results.json, results.csv and the plots are"
    print(f"{report}\n\n{files} in {report.folder}")
