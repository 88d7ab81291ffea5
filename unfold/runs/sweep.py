"""The jobs of a sweep's folder, under labels that tell them apart."""

from pathlib import Path
from typing import Any

import yaml
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from unfold.errors import UnfoldError
from unfold.evaluation.results import Results
from unfold.evaluation.table import notes, rows_text
from unfold.processes import is_first


def jobs_in(folder: Path) -> dict[str, Path]:
    """Return the jobs by the overrides that differ; nothing, if this is no sweep's folder."""
    if not folder.is_dir() or (folder / "config.yaml").exists():
        return {}
    jobs = sorted(
        (path.parent for path in folder.glob("*/config.yaml")), key=lambda x: (len(x.name), x.name)
    )
    given = [_overrides(job) for job in jobs]
    shared = set.intersection(*map(set, given)) if given else set()
    labels = [",".join(text for text in texts if text not in shared) for texts in given]
    if len(set(labels)) < len(labels) or not all(labels):
        labels = [job.name for job in jobs]
    return dict(zip(labels, jobs, strict=True))


def sweep_table(folder: Path) -> str:
    """Return one table of the finished jobs. Of a training job it shows the result alone."""
    tables: dict[str, Results] = {}
    said = []
    for label, job in jobs_in(folder).items():
        try:
            results = Results.read(job / "results.json")
        except UnfoldError:
            said.append(f"{label} has no results; resume={job} goes on with it.")
            continue
        trained = "training" in results.provenance.get("config", {})
        tables.setdefault(results.rate, Results(provenance=results.provenance)).rows += [
            row | {"detector": label if trained else f"{label}: {row['detector']}"}
            for row in results.rows
            if not trained or row["detector"] == "learned"
        ]
        said += [f"{label}: {note}" for note in notes(results)]
    lines = [*map(rows_text, tables.values()), *(f"Note: {note}" for note in said)]
    return "\n".join(lines)


class SweepTable(Callback):
    """Ends a sweep with that table."""

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        if is_first() and (text := sweep_table(folder)):
            print(f"\nThe sweep in {folder}, by job:\n\n{text}")


def _overrides(job: Path) -> list[str]:
    try:
        return [str(text) for text in yaml.safe_load((job / "overrides.yaml").read_text("utf-8"))]
    except (OSError, ValueError, TypeError, yaml.YAMLError):
        return []
