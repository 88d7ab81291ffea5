"""Gather the detectors of one evaluation, and settle their modulation."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from unfold.detectors.apsm.soft.detector import ApsmSoft
from unfold.detectors.base import Detector
from unfold.detectors.catalogue import algorithm_class
from unfold.detectors.problem_detector import ProblemDetector
from unfold.detectors.schedule import Schedule
from unfold.detectors.search.detector import ApsmSearch
from unfold.errors import UnfoldError
from unfold.evaluation.lineup import lineup, own, usual_rivals, varied
from unfold.export.reading import read_schedule, shipped
from unfold.mixed_constellation import constellation_of


def named_schedule(source: str) -> Schedule:
    """Return the schedule of a name or a path, which may end in @n."""
    name = source.rpartition("@")[0]
    if name and not Path(source).exists():
        return varied(read_schedule(name), source)
    return read_schedule(source)


def contenders(
    listed: Sequence[str] | None,
    schedules: Mapping[str, Schedule],
    given: Mapping[str, Any],
    modulation: Any,
    backend: str,
    tolerance: float | None,
) -> dict[str, Detector]:
    """Return the caller's own detectors, then the schedules, then those `listed` by name."""
    names = usual_rivals(schedules) if listed is None else listed
    if listed is None and "," in constellation_of(modulation or "16qam").name:
        names = ["lmmse"]  # the untrained APSM needs one modulation
    names = [name for name in names if listed is not None or name not in given]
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
    stages = [x.llr_stage for x in detectors.values() if isinstance(x, ProblemDetector)]
    soft = {label: x.inverse_free for label, x in detectors.items() if isinstance(x, ApsmSoft)}
    searches = [label for label, each in detectors.items() if isinstance(each, ApsmSearch)]
    factorising = [*searches, *(label for label, free in soft.items() if not free)]
    if not factorising or not (any(x.inverse_free for x in stages) or any(soft.values())):
        return []
    verb = "factorises" if len(factorising) == 1 else "factorise"
    return [f"{', '.join(factorising)} {verb} each channel, unlike the inverse-free APSM."]
