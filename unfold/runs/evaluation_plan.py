"""Check the keys of an evaluation, and settle all that it will measure."""

import hashlib
import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal

import torch
from omegaconf import DictConfig
from pydantic import BeforeValidator, Field

from unfold.channels.files.source import Files
from unfold.channels.source import caveats_of, title_of
from unfold.detectors.base import Detector
from unfold.detectors.schedule import Schedule
from unfold.errors import UnfoldError
from unfold.evaluation.campaign import ebn0_shift
from unfold.evaluation.coded import CodedLink, check_coded
from unfold.evaluation.monte_carlo import UncodedLink
from unfold.evaluation.point import Link
from unfold.evaluation.results import Results
from unfold.evaluation.settings import Coded, MonteCarlo, listed
from unfold.evaluation.styles import Style
from unfold.evaluation.swept import check_keys
from unfold.export.document import to_document
from unfold.export.reading import build
from unfold.process_group import ProcessGroup
from unfold.runs import snr, tuned_rival
from unfold.runs.config import Config, changed, channel_source, checked, provenance
from unfold.runs.contenders import cost_notes, gathered, labelled, named_rivals
from unfold.runs.extension import extended
from unfold.runs.identity import FIRST_CHANNELS, Identity, digests_of, identity_of
from unfold.runs.origin import code_of, template_of
from unfold.runs.overrides import resolved
from unfold.runs.place import Place
from unfold.runs.request import Request
from unfold.runs.sweep import swept_in
from unfold.runs.trained_channels import mismatches, trained_group
from unfold.settings import Decibels, snr_points

Names = Annotated[list[str], BeforeValidator(listed)]
Points = Annotated[list[Decibels], BeforeValidator(snr_points), Field(min_length=1)]
log = logging.getLogger(__name__)


class Evaluate(MonteCarlo):
    """The keys of conf/evaluate.yaml."""

    data: dict[str, Any]
    split: Literal["train", "val", "test"]
    schedule: dict[str, str]
    detectors: Names | None
    modulation: Annotated[str, Field(coerce_numbers_to_str=True)] | list[str] | None
    ebn0_db: Points | None = None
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
    over: str | None = None
    x: str | None = None
    style: Style = "default"


@dataclass(frozen=True)
class EvaluationPlan:
    """`begun` has the rows of a resumed run. With `recount`, one of its limits has risen.

    `rivals` are the schedules of `apsm_l1_tuned`, which the run's folder keeps.
    """

    config: Config
    place: Place
    identity: Identity
    link: Link
    snr_db: tuple[float, ...]
    refine: bool
    begun: Results
    recount: bool
    rivals: tuple[Schedule, ...] = ()


def resolve(
    composed: DictConfig,
    given: Mapping[str, Any] | None = None,
    group: ProcessGroup | None = None,
    request: Request | None = None,
) -> EvaluationPlan:
    """Return the plan, with the caller's own detectors first. It writes nothing but caches."""
    config, given, group = resolved(composed), given or {}, group or ProcessGroup()
    request = request or Request.running(composed)
    if {"snr_db", "ebn0_db"} <= request.typed.keys() and config["ebn0_db"] is not None:
        raise UnfoldError("Both snr_db and ebn0_db give the points; leave out one.")
    config |= {"schedule": labelled(config["schedule"])}
    config, recount = extended(config, given, request) if config["resume"] else (config, False)
    settings = checked(Evaluate, snr.provisional(config))
    check_keys(swept := swept_in(settings.schedule), settings.over, settings.x)
    if settings.over or settings.x:
        config |= {"detectors": named_rivals(config, given)}
        settings = changed(settings, {"detectors": config["detectors"]})

    # Build the detectors, and open the channels.
    detectors, schedules = gathered(settings, given)
    own = {x: schedules[x] for x in settings.schedule if x in schedules}  # not its rivals
    paths, imports = list(settings.schedule.values()), settings.imports
    trained = partial(trained_group, schedules=own or schedules, paths=paths, imports=imports)
    if config["data"].get("_target_") == "trained":
        config |= {"data": trained(config["data"])}
    source = channel_source(config["data"])
    _check_fit(settings, detectors, *source.size())
    notes = mismatches(schedules, config["data"], source, trained)
    place = group.from_first(lambda: Place.of("evaluate", config, template_of(composed), request))
    group.from_first(lambda: place.check_channels(config))
    for note in () if group.rank else notes:
        log.warning("Warning: %s", note)
    kind = partial(CodedLink, coded=settings.coded) if settings.link == "coded" else UncodedLink
    link = kind(detectors, source, drops := source.open(settings.split), settings)

    # Settle the points, and search for the constants of the tuned rivals at those points.
    points = group.from_first(lambda: _points(config, settings, link, place.given))
    config |= {"snr_db": points}
    untuned = {label: detectors[label] for label in tuned_rival.labels(settings, given)}
    rivals = group.from_first(lambda: tuned_rival.of_evaluation(place, source, untuned, points))
    detectors |= {x: build(rivals[x], settings.backend, settings.tolerance) for x in rivals}
    link, schedules = kind(detectors, source, drops, settings), schedules | rivals

    # Work out the identity that tells this run from others.
    about, modulation = provenance(config), link.constellation.name
    digests = digests_of(source, schedules, detectors) | _first_channels(link)
    identity = identity_of(about["config"], modulation, ("seed", "vectors"), digests)
    about["title"] = f"{title_of(source)}, {modulation}, {settings.split} drops"
    about["notes"] = notes + caveats_of(source) + cost_notes(detectors)
    about["notes"] += tuned_rival.missing(detectors, schedules)
    about |= {"swept": swept} if swept else {}
    about["identity"] = identity.document()
    code = code_of(config, [label for label, x in given.items() if not isinstance(x, str)])
    place = group.from_first(lambda: place.settled(config, identity, code))
    rows = group.from_first(lambda: _earlier_rows(place, identity, detectors))
    begun = Results(rows, {label: to_document(x) for label, x in schedules.items()}, about)
    snr_db, refine = tuple(points), settings.refine
    return EvaluationPlan(
        config, place, identity, link, snr_db, refine, begun, recount, tuple(rivals.values())
    )


def _check_fit(settings: Evaluate, detectors: Mapping[str, Detector], *size: int) -> None:
    try:
        torch.zeros(1, device=settings.device).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise UnfoldError(f"There is no device {settings.device!r}; use device=cpu.") from None
    for detector in detectors.values():
        detector.constellation.check_users(size[1])
        detector.check_size(*size)
    if settings.link == "coded":
        check_coded(detectors, size[1], settings.coded)


def _points(config: Config, settings: Evaluate, link: Link, given: Collection[str]) -> list[float]:
    """Return the SNRs: those that are given or found, and those of `ebn0_db`."""
    if settings.ebn0_db is not None:
        points = [round(x + ebn0_shift(link), 6) for x in settings.ebn0_db]
        return list(dict.fromkeys([*(settings.snr_db if config["resume"] else ()), *points]))
    finder, coded = snr.Finder(link.source, link.constellation.name), settings.link == "coded"
    asked = "auto" if snr.is_auto(config["snr_db"]) else settings.snr_db
    chosen = bool(config["resume"]) or "snr_db" in given
    return [float(x) for x in finder.test("snr_db", asked, chosen=chosen, most=6, coded=coded)]


def _first_channels(link: Link) -> Config:
    if not isinstance(link.source, Files) or link.source.pick_users:
        return {}
    matrices = link.channels.in_order(0, 8)[1]
    return {FIRST_CHANNELS: hashlib.sha256(matrices.tobytes()).hexdigest()[:16]}


def _earlier_rows(place: Place, identity: Identity, detectors: Mapping[str, Detector]) -> list[Any]:
    """Return the rows of the run that is resumed, if it is still the same run."""
    path = place.folder / "results.json"
    earlier = Results.read(path) if place.resumed and path.exists() else Results()
    labels = {row["detector"] for row in earlier.rows}
    if missing := labels - detectors.keys():
        raise UnfoldError(
            f"This evaluation began with {min(missing)}; pass it to unfold.evaluate again."
        )
    place.check_same_run(identity, Identity.of_results(earlier))
    return earlier.rows
