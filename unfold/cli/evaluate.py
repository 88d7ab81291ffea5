"""unfold-evaluate: measure schedules and baselines on the same transmissions."""

import importlib
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import torch
from omegaconf import DictConfig
from pydantic import BeforeValidator

from unfold.cli import run_folder
from unfold.cli.config import (
    Config,
    channel_source,
    check_experiment,
    checked,
    provenance,
    resolved,
)
from unfold.cli.launch import launch
from unfold.detectors.apsm.continuation import continued
from unfold.errors import UnfoldError
from unfold.evaluation.coded import measure_coded
from unfold.evaluation.lineup import lineup, usual_rivals
from unfold.evaluation.monte_carlo import measure
from unfold.evaluation.report import draw, run_points
from unfold.evaluation.results import Results
from unfold.evaluation.settings import Coded, MonteCarlo, listed
from unfold.evaluation.table import table
from unfold.export.document import to_document
from unfold.export.reading import read_schedule, shipped

Names = Annotated[list[str], BeforeValidator(listed)]


class Evaluate(MonteCarlo):
    """The keys of conf/evaluate.yaml."""

    data: dict[str, Any]
    split: Literal["train", "val", "test"]
    schedule: dict[str, str]
    detectors: Names | None
    modulation: str | None
    backend: str
    extra_layers: int
    tolerance: float | None
    link: Literal["uncoded", "coded"]
    coded: Coded
    imports: Names
    run_dir: str
    resume: str | None
    redraw: str | None


def main() -> None:
    """Run the command."""
    launch("evaluate", evaluate)


def evaluate(composed: DictConfig) -> None:
    """Run one job."""
    config = resolved(composed)
    check_experiment(Evaluate, config, "train.py")
    if config["redraw"]:
        _redraw(config)
        return
    config["schedule"] = _labelled(config["schedule"])
    config = run_folder.stored_config(config) if config["resume"] else config
    settings = checked(Evaluate, config)
    _prepare(settings)
    source = channel_source(settings.data)
    schedules = {
        label: continued(read_schedule(path), settings.extra_layers)
        for label, path in settings.schedule.items()
    }
    modulation = settings.modulation or next(
        (each.modulation for each in schedules.values()), "16qam"
    )
    names = usual_rivals(schedules) if settings.detectors is None else settings.detectors
    detectors = lineup(schedules, names, modulation, settings.backend, settings.tolerance)
    antennas, users = source.size()
    for detector in detectors.values():
        detector.to(settings.device).check_size(antennas, users)
    with run_folder.run_folder("evaluate", config) as folder:
        results = Results(
            [], {label: to_document(each) for label, each in schedules.items()}, provenance(config)
        )
        if (folder / "results.json").exists():
            earlier = Results.read(folder / "results.json")
            if earlier.schedules != results.schedules:
                raise UnfoldError(
                    "A schedule has changed since this evaluation began; start a new one."
                )
            results.rows = earlier.rows
        arguments = (detectors, source, source.open(settings.split), settings)
        coded = settings.link == "coded"
        point = (
            partial(measure_coded, *arguments, settings.coded)
            if coded
            else partial(measure, *arguments)
        )
        run_points(results, settings.snr_db, point, folder)
        print(f"{antennas} × {users}, {modulation}, on {settings.split} drops:\n\n{table(results)}")
        draw(results, folder)
    print(f"\nresults.json, results.csv and the plots are in {folder}")


def _labelled(schedule: object) -> object:
    """Return label → source. One schedule is `learned`; several go by their name or folder."""
    sources = listed(schedule or [])
    if isinstance(sources, list):
        paths = [Path(str(source)) for source in sources]
        labels = [
            path.absolute().parent.name if path.stem in ("schedule", "best", "last") else path.stem
            for path in paths
        ]
        if len(set(labels)) < len(labels):
            labels = [f"{label}_{n}" for n, label in enumerate(labels, 1)]
        sources = dict(zip(["learned"] if len(paths) == 1 else labels, sources, strict=True))
    return {
        str(label): source
        if source in list(shipped())
        else str(Path(str(source)).expanduser().absolute())
        for label, source in sources.items()
    }


def _prepare(settings: Evaluate) -> None:
    for module in settings.imports:
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise UnfoldError(
                f"Cannot import {module} ({error}); add its folder to PYTHONPATH."
            ) from None
    try:
        torch.zeros(1, device=settings.device).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise UnfoldError(f"There is no device {settings.device!r}; use device=cpu.") from None


def _redraw(config: Config) -> None:
    path = Path(str(config["redraw"])).expanduser()
    path = path / "results.json" if path.is_dir() else path
    results = Results.read(path)
    folder = Path(config["run_dir"]) if "run_dir" in run_folder.overrides() else path.parent
    if folder.resolve() != path.parent.resolve() and folder.exists() and any(folder.iterdir()):
        raise UnfoldError(f"{folder} exists and is not empty; choose another run_dir.")
    draw(results, folder)
    print(f"{table(results)}\n\nThe plots are in {folder}")
