"""Turn the names that a user gives into the detectors of one evaluation."""

from collections.abc import Mapping, Sequence

from unfold.detectors.apsm.detector import PAPER_NAMES
from unfold.detectors.base import Detector
from unfold.detectors.catalogue import detector
from unfold.detectors.schedule import Schedule
from unfold.errors import UnfoldError
from unfold.export.reading import build


def usual_rivals(schedules: Mapping[str, Schedule]) -> list[str]:
    """Return each schedule's untrained form at its depth, the paper's at 300 layers, and LMMSE."""
    same_depth, converged = [], []
    for schedule in schedules.values():
        name = PAPER_NAMES.get(schedule.options.get("perturbation", ""), "apsm_l1")
        converged.append(name)
        if "perturbation" in schedule.options and schedule.layers != 300:
            same_depth.append(f"{name}@{schedule.layers}")
    return [*dict.fromkeys(same_depth + (converged or ["apsm_l1"])), "lmmse"]


def lineup(
    schedules: Mapping[str, Schedule],
    names: Sequence[str],
    modulation: str,
    backend: str = "auto",
    tolerance: float | None = None,
) -> dict[str, Detector]:
    """Return the detectors by label. `name@n` sets the layers, or the paths of kbest."""
    detectors: dict[str, Detector] = {}
    for label, schedule in schedules.items():
        if schedule.modulation != modulation:
            raise UnfoldError(
                f"{label} is for {schedule.modulation}, not {modulation}; evaluate it on its own."
            )
        detectors[label] = build(
            schedule, backend, tolerance if "perturbation" in schedule.options else None
        )
    for label in names:
        name, at, number = label.partition("@")
        if label in detectors or (at and not number.isdecimal()):
            raise UnfoldError(
                f"Cannot use the detector {label!r}; list each once, as lmmse or apsm_l1@50."
            )
        options: dict[str, float | None] = (
            {"k" if name == "kbest" else "layers": int(number)} if at else {}
        )
        if name in PAPER_NAMES.values():
            options["tolerance"] = tolerance
        detectors[label] = detector(name, modulation, backend=backend, **options)
    if not detectors:
        raise UnfoldError("There is nothing to evaluate; give a schedule or some detectors.")
    return detectors
