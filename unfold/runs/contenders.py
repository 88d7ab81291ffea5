"""Gather the detectors of one evaluation, and settle their modulation."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from unfold.detectors.apsm.continuation import continued
from unfold.detectors.apsm.detector import TUNED, Apsm
from unfold.detectors.base import Detector
from unfold.detectors.catalogue import algorithm_class
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError
from unfold.evaluation import settings as keys
from unfold.evaluation.lineup import lineup, own, tuned_depths, usual_rivals, varied
from unfold.export.reading import read_schedule, shipped
from unfold.imports import imported
from unfold.mixed_constellation import MixedConstellation, constellation_of
from unfold.runs.config import Config
from unfold.runs.sweep import jobs_in


def named_schedule(source: str) -> Schedule:
    """Return the schedule of a name or a path, which may end in @n."""
    name = source.rpartition("@")[0]
    if name and not Path(source).exists():
        return varied(read_schedule(name), source)
    return read_schedule(source)


def default_rivals(
    schedules: Mapping[str, Schedule], given: Collection[str], modulation: Any
) -> list[str]:
    """Return what `detectors=null` stands for. The untrained APSM needs one modulation."""
    mixed = isinstance(constellation_of(modulation or "16qam"), MixedConstellation)
    return [x for x in (["lmmse"] if mixed else usual_rivals(schedules)) if x not in given]


def named_rivals(config: Config, given: Collection[str]) -> list[str]:
    """Return the config's detectors, or the usual ones. `over` and `x` add the tuned rivals."""
    if config["detectors"] is not None:
        return list(keys.listed(config["detectors"]))
    for module in keys.listed(config["imports"]):
        imported(module)
    schedules = listed_schedules(config["schedule"], config["extra_layers"])
    usual = default_rivals(schedules, given, config["modulation"])
    fair = (config["over"] or config["x"]) and usual != ["lmmse"]
    return [*(f"{TUNED}@{n}" for n in tuned_depths(schedules) if fair), *usual]


def listed_schedules(sources: Mapping[str, str], extra_layers: int) -> dict[str, Schedule]:
    """Read them, and add the layers to those that can take them. If none can, the first refuses."""
    schedules = {label: named_schedule(source) for label, source in sources.items()}
    able = [x for x, each in schedules.items() if issubclass(algorithm_class(each.algorithm), Apsm)]
    return schedules | {x: continued(schedules[x], extra_layers) for x in able or schedules}


def gathered(
    settings: Any, given: Mapping[str, Any]
) -> tuple[dict[str, Detector], dict[str, Schedule]]:
    """Return the detectors of an evaluation's keys, and the schedules of those that have one."""
    for module in settings.imports:
        imported(module)
    schedules = listed_schedules(settings.schedule, settings.extra_layers)
    common = (settings.modulation, settings.backend, settings.tolerance)
    detectors = contenders(settings.detectors, schedules, given, *common)
    return detectors, {
        label: each.schedule()
        for label, each in detectors.items()
        if isinstance(each, Unfolded) and (each.provenance or label in schedules)
    }


def contenders(
    listed: Sequence[str] | None,
    schedules: Mapping[str, Schedule],
    given: Mapping[str, Any],
    modulation: Any,
    backend: str,
    tolerance: float | None,
) -> dict[str, Detector]:
    """Return the caller's own detectors, then the schedules, then those `listed` by name."""
    names = default_rivals(schedules, given, modulation) if listed is None else listed
    known = [x.constellation.name for x in given.values() if isinstance(x, Detector)]
    named = [read_schedule(x) for name in names if (x := name.partition("@")[0]) in shipped()]
    flexible_last = sorted(
        [*schedules.values(), *named], key=lambda x: algorithm_class(x.algorithm).any_modulation
    )
    known += [each.modulation for each in flexible_last]
    modulation = constellation_of(modulation or next(iter(known), "16qam")).name
    common = (modulation, backend, tolerance)
    detectors = {
        str(label): lineup({}, [x], *common)[x] if isinstance(x, str) else own(label, x, modulation)
        for label, x in given.items()
    }
    listed_ones = lineup(schedules, names, *common)
    if twice := detectors.keys() & listed_ones.keys():
        raise UnfoldError(f"The label {min(twice)} stands twice; give your detector another.")
    if not detectors and not listed_ones:
        raise UnfoldError("There is nothing to evaluate; give a schedule or some detectors.")
    return detectors | listed_ones


def cost_notes(detectors: Mapping[str, Detector]) -> list[str]:
    """Return a note if a detector that factorises stands beside inverse-free ones."""
    free = [label for label, x in detectors.items() if x.is_inverse_free()]
    adapting = (label for label, x in detectors.items() if getattr(x, "any_modulation", False))
    if not free or not (factorising := [label for label in adapting if label not in free]):
        return []
    verb = "factorises" if len(factorising) == 1 else "factorise"
    return [f"{', '.join(factorising)} {verb} each channel, unlike the inverse-free APSM."]


def labelled(schedule: object) -> object:
    """Return label → source. One schedule is `learned`; several go by their name or folder.

    The jobs of a sweep go by the overrides in which they differ.
    """
    sources = keys.listed(schedule or [])
    if isinstance(sources, list):
        pairs: list[tuple[str, Any]] = []
        for source in map(str, sources):
            jobs = (
                {} if source in shipped() else jobs_in(Path(source).expanduser(), "schedule.json")
            )
            label = "learned" if len(sources) == 1 else _label(source)
            pairs += list(jobs.items()) or [(label, source)]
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
    path = Path(source).expanduser()
    if path.is_dir() or "@" in path.name:
        return Path(os.path.normpath(path.absolute())).name
    return path.absolute().parent.name if path.stem in ("schedule", "best", "last") else path.stem
