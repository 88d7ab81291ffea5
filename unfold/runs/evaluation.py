"""An evaluation: check its keys, gather the detectors, and measure or redraw."""

import hashlib
import logging
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import torch
from omegaconf import DictConfig
from pydantic import BeforeValidator, Field

from unfold.channels.files.source import Files
from unfold.channels.source import caveats_of, title_of
from unfold.detectors.apsm.continuation import CONTINUABLE, continued
from unfold.detectors.base import Detector
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError
from unfold.evaluation.campaign import Campaign, ebn0_shift
from unfold.evaluation.coded import CodedLink, check_coded
from unfold.evaluation.monte_carlo import UncodedLink
from unfold.evaluation.point import Link
from unfold.evaluation.report import Report, draw
from unfold.evaluation.results import Results
from unfold.evaluation.settings import Coded, MonteCarlo, listed
from unfold.evaluation.team import Team
from unfold.export.document import to_document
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
from unfold.runs.extension import extended
from unfold.runs.merging import merged, schedule_values, write_merged
from unfold.runs.overrides import check_experiment, overrides, resolved
from unfold.runs.sweep import jobs_in
from unfold.runs.trained_channels import mismatches, trained_group
from unfold.settings import Decibels, snr_points

Names = Annotated[list[str], BeforeValidator(listed)]
log = logging.getLogger(__name__)


class Evaluate(MonteCarlo):
    """The keys of conf/evaluate.yaml."""

    data: dict[str, Any]
    split: Literal["train", "val", "test"]
    schedule: dict[str, str]
    detectors: Names | None
    modulation: str | list[str] | None
    ebn0_db: Annotated[list[Decibels], BeforeValidator(snr_points), Field(min_length=1)] | None = (
        None
    )
    refine: bool = False
    merge: Names | None = None
    backend: str
    extra_layers: int
    tolerance: float | None
    link: Literal["uncoded", "coded"]
    coded: Coded
    imports: Names
    run_dir: str
    resume: str | None
    redraw: str | None


def evaluated(composed: DictConfig, given: Mapping[str, Any], team: Team | None = None) -> Report:
    """Run one job, with the caller's own detectors first. All of a `team` return the results."""
    config, team = resolved(composed), team or Team()
    check_experiment(Evaluate, config, "train.py")
    asked = team.gathered(config | {"run_dir": None})
    if any(each != asked[0] for each in asked):  # each process has been given a job of its own
        team = Team()
    if config["redraw"] or config["merge"] is not None:
        if team.rank:
            raise SystemExit(0)
        return _redraw(config) if config["redraw"] else _merge(config)
    if {"snr_db", "ebn0_db"} <= overrides().keys() and config["ebn0_db"] is not None:
        raise UnfoldError("Both snr_db and ebn0_db give the points; leave out one.")
    config["schedule"] = _labelled(config["schedule"])
    config, raised = extended(config) if config["resume"] else (config, False)
    settings = checked(Evaluate, snr.provisional(config))
    detectors, schedules = _detectors(settings, config, given)
    source, coded = channel_source(config["data"]), settings.link == "coded"
    modulation = next(iter(detectors.values())).constellation.name
    for detector in detectors.values():
        detector.constellation.check_users(source.size()[1])
        detector.to(settings.device).check_size(*source.size())
    if coded:
        check_coded(detectors, source.size()[1], settings.coded)
    notes = mismatches(schedules, config["data"], source)
    if not team.rank:
        folders.check_free(config)
        for note in notes:
            log.warning("Warning: %s", note)
    arguments = (detectors, source, source.open(settings.split), settings)
    link = CodedLink(*arguments, coded=settings.coded) if coded else UncodedLink(*arguments)
    config["snr_db"] = team.gathered(None if team.rank else _points(config, settings, link))[0]
    points = checked(Evaluate, config).snr_db
    with nullcontext() if team.rank else folders.run_folder("evaluate", config) as folder:
        about = provenance(config) | {
            "title": f"{title_of(source)}, {modulation}, {settings.split} drops",
            "notes": notes + caveats_of(source) + cost_notes(detectors),
        }
        if isinstance(source, Files) and not source.pick_users:  # its name does not tell it apart
            sample = link.channels.in_order(0, 8)[1].tobytes()
            about["channel_digest"] = hashlib.sha256(sample).hexdigest()[:16]
        results = team.gathered(_begun(folder, schedules, detectors, about) if folder else None)[0]
        assert results is not None
        if folder and config["resume"]:
            folders.write_config(folder, config)
        Campaign(link, results, folder, team, raised).run(points, refine=settings.refine)
        if folder:
            draw(results, folder)
    return Report(results, folder or Path())


def _detectors(
    settings: Evaluate, config: Config, given: Mapping[str, Any]
) -> tuple[dict[str, Detector], dict[str, Schedule]]:
    """Return the detectors, and the schedules of those that have one. It settles `data=trained`."""
    _prepare(settings)
    schedules = {label: named_schedule(source) for label, source in settings.schedule.items()}
    schedules = _continued(schedules, settings.extra_layers)
    common = (settings.modulation, settings.backend, settings.tolerance)
    detectors = contenders(settings.detectors, schedules, given, *common)
    schedules = {
        label: replace(each.schedule(), provenance=each.provenance)
        for label, each in detectors.items()
        if isinstance(each, Unfolded) and (each.provenance or label in schedules)
    }
    if config["data"].get("_target_") == "trained":
        paths = list(settings.schedule.values())
        config["data"] = trained_group(config["data"], schedules, paths, settings.imports)
    return detectors, schedules


def _points(config: Config, settings: Evaluate, link: Link) -> Any:
    """Return the SNRs: those that are given or found, and those of `ebn0_db`."""
    if settings.ebn0_db is not None:
        points = [round(x + ebn0_shift(link), 6) for x in settings.ebn0_db]
        return list(dict.fromkeys([*(settings.snr_db if config["resume"] else ()), *points]))
    finder, coded = snr.Finder(link.source, link.constellation.name), settings.link == "coded"
    chosen = "snr_db" in overrides() or bool(config["resume"])
    return finder.test("snr_db", config["snr_db"], chosen=chosen, most=6, coded=coded)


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
        for label, document in earlier.schedules.items():
            if schedule_values(document) != schedule_values(results.schedules.get(label, {})):
                raise UnfoldError(
                    "A schedule has changed since this evaluation began; start a new one."
                )
        if missing := {row["detector"] for row in earlier.rows} - detectors.keys():
            raise UnfoldError(
                f"This evaluation began with {min(missing)}; pass it to unfold.evaluate again."
            )
        results.rows = earlier.rows
    return results


def _labelled(schedule: object) -> object:
    """Return label → source. One schedule is `learned`; several go by their name or folder.

    The jobs of a sweep go by the overrides in which they differ.
    """
    sources = listed(schedule or [])
    if isinstance(sources, list):
        pairs: list[tuple[str, Any]] = []
        for source in map(str, sources):
            jobs = {} if source in shipped() else jobs_in(Path(source).expanduser())
            pairs += list(jobs.items()) or [
                ("learned" if len(sources) == 1 else _label(source), source)
            ]
        if len(dict(pairs)) < len(pairs):
            pairs = [(f"{label}_{n}", source) for n, (label, source) in enumerate(pairs, 1)]
        sources = dict(pairs)
    return {
        str(label): source
        if str(source).partition("@")[0] in shipped()
        else str(Path(str(source)).expanduser().absolute())
        for label, source in sources.items()
    }


def _label(source: str) -> str:
    path = Path(source)
    if path.stem in ("schedule", "best", "last"):
        return path.absolute().parent.name
    return path.name if "@" in path.name else path.stem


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


def _merge(config: Config) -> Report:
    if others := [x for x in overrides() if x not in ("merge", "run_dir") and "hydra" not in x]:
        raise UnfoldError(f"A merge measures nothing; leave out {others[0]}.")
    results, counts = merged([str(source) for source in listed(config["merge"])])
    with folders.run_folder("evaluate", config) as folder:
        write_merged(results, counts, folder)
        draw(results, folder)
    return Report(results, folder)
