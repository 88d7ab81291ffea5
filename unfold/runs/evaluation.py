"""An evaluation: check its keys, gather the detectors, and measure or redraw."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import torch
from omegaconf import DictConfig
from pydantic import BeforeValidator

from unfold.channels.source import caveats_of, title_of
from unfold.detectors.apsm.continuation import CONTINUABLE, continued
from unfold.detectors.base import Detector
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError
from unfold.evaluation.coded import check_coded, measure_coded
from unfold.evaluation.monte_carlo import measure
from unfold.evaluation.report import Report, draw, run_points
from unfold.evaluation.results import Results
from unfold.evaluation.settings import Coded, MonteCarlo, listed
from unfold.export.document import OPTIONAL, to_document
from unfold.export.reading import shipped
from unfold.imports import imported
from unfold.runs import folder as folders
from unfold.runs import snr
from unfold.runs.config import (
    Config,
    channel_source,
    checked,
    provenance,
)
from unfold.runs.contenders import contenders, cost_notes, named_schedule
from unfold.runs.overrides import check_experiment, overrides, resolved
from unfold.runs.trained_channels import mismatches, trained_group

Names = Annotated[list[str], BeforeValidator(listed)]
log = logging.getLogger(__name__)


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


def evaluated(composed: DictConfig, given: Mapping[str, Any]) -> Report:
    """Run one job, with the caller's own detectors first."""
    config = resolved(composed)
    check_experiment(Evaluate, config, "train.py")
    if config["redraw"]:
        return _redraw(config)
    config["schedule"] = _labelled(config["schedule"])
    config = folders.stored_config(config) if config["resume"] else config
    settings = checked(Evaluate, snr.provisional(config))
    _prepare(settings)
    schedules = {label: named_schedule(source) for label, source in settings.schedule.items()}
    schedules = _continued(schedules, settings.extra_layers)
    detectors = contenders(
        settings.detectors,
        schedules,
        given,
        settings.modulation,
        settings.backend,
        settings.tolerance,
    )
    modulation = next(iter(detectors.values())).constellation.name
    schedules = {
        label: replace(each.schedule(), provenance=each.provenance)
        for label, each in detectors.items()
        if isinstance(each, Unfolded) and (each.provenance or label in schedules)
    }
    if config["data"].get("_target_") == "trained":
        paths = list(settings.schedule.values())
        config["data"] = trained_group(config["data"], schedules, paths, settings.imports)
    source, coded = channel_source(config["data"]), settings.link == "coded"
    for detector in detectors.values():
        detector.to(settings.device).check_size(*source.size())
    if coded:
        check_coded(detectors, source.size()[1], settings.coded)
    folders.check_free(config)
    notes = mismatches(schedules, config["data"], source)
    for note in notes:
        log.warning("Warning: %s", note)
    chosen = "snr_db" in overrides() or bool(config["resume"])
    finder = snr.Finder(source, modulation)
    config["snr_db"] = finder.test("snr_db", config["snr_db"], chosen=chosen, most=6, coded=coded)
    settings = checked(Evaluate, config)
    with folders.run_folder("evaluate", config) as folder:
        arguments = (detectors, source, source.open(settings.split), settings)
        title = f"{title_of(source)}, {modulation}, {settings.split} drops"
        about = provenance(config) | {
            "title": title,
            "notes": notes + caveats_of(source) + cost_notes(detectors),
        }
        results = _begun(folder, schedules, detectors, about)
        point = (
            partial(measure_coded, *arguments, settings.coded)
            if coded
            else partial(measure, *arguments)
        )
        run_points(results, settings.snr_db, point, folder)
        draw(results, folder)
    return Report(results, folder)


def _continued(schedules: dict[str, Schedule], extra_layers: int) -> dict[str, Schedule]:
    """Add the layers to the schedules that can take them. If none can, the first refuses."""
    able = [label for label, each in schedules.items() if each.algorithm in CONTINUABLE]
    return schedules | {x: continued(schedules[x], extra_layers) for x in able or schedules}


def _begun(
    folder: Path,
    schedules: Mapping[str, Schedule],
    detectors: Mapping[str, Detector],
    about: Config,
) -> Results:
    """Return the results so far: none, or those of the run that is being resumed."""
    results = Results([], {label: to_document(each) for label, each in schedules.items()}, about)
    if (folder / "results.json").exists():
        earlier = Results.read(folder / "results.json")
        if any(
            _values(x) != _values(results.schedules.get(n, {}))
            for n, x in earlier.schedules.items()
        ):
            raise UnfoldError(
                "A schedule has changed since this evaluation began; start a new one."
            )
        if missing := {row["detector"] for row in earlier.rows} - detectors.keys():
            raise UnfoldError(
                f"This evaluation began with {min(missing)}; pass it to unfold.evaluate again."
            )
        results.rows = earlier.rows
    return results


def _values(document: Mapping[str, Any]) -> Config:
    """A release may give a shipped schedule another soft output, and leave its decisions."""
    return {key: x for key, x in document.items() if key not in ("format_version", *OPTIONAL)}


def _labelled(schedule: object) -> object:
    """Return label → source. One schedule is `learned`; several go by their name or folder."""
    sources = listed(schedule or [])
    if isinstance(sources, list):
        paths = [Path(str(source)) for source in sources]
        labels = [
            path.absolute().parent.name
            if path.stem in ("schedule", "best", "last")
            else path.name
            if "@" in path.name
            else path.stem
            for path in paths
        ]
        if len(set(labels)) < len(labels):
            labels = [f"{label}_{n}" for n, label in enumerate(labels, 1)]
        sources = dict(zip(["learned"] if len(paths) == 1 else labels, sources, strict=True))
    return {
        str(label): source
        if str(source).partition("@")[0] in shipped()
        else str(Path(str(source)).expanduser().absolute())
        for label, source in sources.items()
    }


def _prepare(settings: Evaluate) -> None:
    for module in settings.imports:
        imported(module)
    try:
        torch.zeros(1, device=settings.device).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise UnfoldError(f"There is no device {settings.device!r}; use device=cpu.") from None


def _redraw(config: Config) -> Report:
    path = Path(str(config["redraw"])).expanduser()
    path = path / "results.json" if path.is_dir() else path
    results = Results.read(path)
    folder = Path(config["run_dir"]) if "run_dir" in overrides() else path.parent
    if folder.resolve() != path.parent.resolve() and folder.exists() and any(folder.iterdir()):
        raise UnfoldError(f"{folder} exists and is not empty; choose another run_dir.")
    draw(results, folder)
    return Report(results, folder)
