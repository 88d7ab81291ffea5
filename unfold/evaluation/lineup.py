"""Turn the names that a user gives into the detectors of one evaluation."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from unfold.detectors.adapters.function import Function
from unfold.detectors.apsm.detector import PAPER_NAMES, TUNED
from unfold.detectors.base import Detector
from unfold.detectors.catalogue import DETECTORS, algorithm_class, detector
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError, one_of, whole_number
from unfold.evaluation.tuning import tuned_depth, with_constants
from unfold.export.reading import adapted, build, read_schedule, shipped
from unfold.imports import imported_object
from unfold.mixed_constellation import constellation_of

PAPER_LAYERS = 300  # by then its ρ has stopped the untrained detector, so more layers repeat it
NUMBERED = {"kbest": "k", "sionna_kbest": "k", "ml": "budget"}  # what @n sets, if not the layers


def usual_rivals(schedules: Mapping[str, Schedule]) -> list[str]:
    """Return each schedule's untrained form at its depth, the paper's at 300 layers, and LMMSE."""
    same_depth, converged = [], []
    for schedule in schedules.values():
        name = PAPER_NAMES[schedule.options["perturbation"]] if _stops(schedule) else "apsm_l1"
        converged.append(name)
        if _stops(schedule) and schedule.layers < PAPER_LAYERS:
            same_depth.append(f"{name}@{schedule.layers}")
    return [*dict.fromkeys(same_depth + (converged or ["apsm_l1"])), "lmmse"]


def tuned_depths(schedules: Mapping[str, Schedule]) -> list[int]:
    """Return the depths at which `apsm_l1_tuned` is the fair rival of these schedules."""
    return sorted({rival_depth(algorithm_class(x.algorithm), x.layers) for x in schedules.values()})


def rival_depth(kind: type[Unfolded], layers: int) -> int:
    """Return the same depth, or the paper's for a detector that stops by itself."""
    return PAPER_LAYERS if "effort" in kind.run_options else layers


def lineup(
    schedules: Mapping[str, Schedule],
    names: Sequence[str],
    modulation: str,
    backend: str = "auto",
    tolerance: float | None = None,
) -> dict[str, Detector]:
    """Return the detectors by label.

    A name is that of a baseline, of a shipped schedule or of one in `schedules`, with an optional
    @n; or module.attribute for the user's own function or class. `apsm_l1_tuned` has only
    rough constants here, which the caller must replace once it has the channels and the SNRs.
    """
    modulation = constellation_of(modulation).name

    def built(label: str, schedule: Schedule) -> Detector:
        try:
            schedule = adapted(schedule, modulation)
        except UnfoldError:
            raise UnfoldError(
                f"{label} is for {schedule.modulation}, not {modulation}; evaluate it on its own."
            ) from None
        return build(schedule, backend, tolerance if _stops(schedule) else None)

    detectors = {label: built(label, schedule) for label, schedule in schedules.items()}
    for label in names:
        name, at, _ = label.partition("@")
        if label in detectors:
            raise UnfoldError(f"The detector {label} stands twice; list each once.")
        if name not in DETECTORS and (name in schedules or name in shipped()):
            schedule = schedules.get(name) or read_schedule(name)
            detectors[label] = built(label, varied(schedule, label) if at else schedule)
        elif name == TUNED:
            depths = tuned_depths(schedules) or [PAPER_LAYERS]
            if not at and len(depths) > 1:
                raise UnfoldError(f"The schedules differ in depth; write {TUNED}@{depths[0]}.")
            layers = tuned_depth(label, depths[0])
            detectors[label] = built(label, with_constants(modulation, layers, 0.7, 0.005, 0.5))
        elif not at and ("." in name or ":" in name):
            detectors[label] = own(label, imported_object(name), modulation)
        else:
            one_of("detector", name, [*DETECTORS, TUNED, *shipped()])
            options: dict[str, Any] = {NUMBERED.get(name, "layers"): _number(label)} if at else {}
            if name in PAPER_NAMES.values():
                options["tolerance"] = tolerance
            detectors[label] = detector(name, modulation, backend=backend, **options)
    return detectors


def varied(schedule: Schedule, label: str) -> Schedule:
    """Return what name@n means: n paths, a search at effort n, or else the first n layers."""
    if algorithm_class(schedule.algorithm).reads_paths:
        return adapted(
            schedule, paths=whole_number(f"The number in {label}", _number(label), 1, 2**16)
        )
    if "effort" in algorithm_class(schedule.algorithm).run_options:
        return adapted(schedule, effort=_number(label))
    layers = whole_number(f"The number in {label}", _number(label), 1, schedule.layers)
    return schedule.at_depth(layers)


def own(label: str, given: Any, modulation: str) -> Detector:
    """Return the user's detector, class or function as a detector."""
    if bool(inspect.isclass(given)):
        takes = "modulation" in inspect.signature(given).parameters
        try:
            given = given(modulation=modulation) if takes else given()
        except TypeError as error:
            raise UnfoldError(
                f"{label} cannot be built ({error}); "
                "give its arguments defaults, or name an instance."
            ) from None
    if not isinstance(given, Detector):
        return Function(label, given, modulation)
    if given.constellation.name != modulation:
        raise UnfoldError(
            f"{label} is for {given.constellation.name}, not {modulation}; evaluate it on its own."
        )
    return given


def _stops(schedule: Schedule) -> bool:
    """Tell whether it has the paper's stopping rule, as Algorithm 1 and its variants do."""
    return "tolerance" in algorithm_class(schedule.algorithm).run_options


def _number(label: str) -> float:
    try:
        number = float(label.rpartition("@")[2])
    except ValueError:
        raise UnfoldError(
            f"Cannot use the detector {label!r}; write a number after @, as in kbest@16."
        ) from None
    return int(number) if number.is_integer() else number
