"""Let a resumed evaluation go on to more vectors, errors, SNRs or detectors."""

from collections.abc import Collection, Sequence
from typing import Any

from unfold.errors import UnfoldError
from unfold.evaluation.settings import listed
from unfold.runs import folder as folders
from unfold.runs.config import Config
from unfold.runs.contenders import named_rivals
from unfold.runs.request import Request, or_running
from unfold.runs.snr import is_auto
from unfold.settings import snr_points

LIMITS = ("max_vectors", "min_vectors", "target_errors", "coded.drops")
LISTS = ("snr_db", "ebn0_db", "detectors", "imports")


def extended(
    asked: Config, own: Collection[str] = (), request: Request | None = None
) -> tuple[Config, bool]:
    """Return the stored config with what the command line adds, and whether a limit has risen."""
    config = folders.stored_config(asked, (*LIMITS, *LISTS, "refine"), request)
    given, raised = or_running(request).typed, False
    if config["merge"]:
        raise UnfoldError("A merge cannot be resumed; resume its runs, and merge them again.")
    for key in given.keys() & set(LIMITS):
        group, _, name = key.rpartition(".")
        new, old = (x[group] if group else x for x in (asked, config))
        if isinstance(new[name], int | float) and new[name] < old[name]:
            raise UnfoldError(f"The run has {key}={old[name]}; a resumed run can only raise it.")
        raised, old[name] = raised or new[name] != old[name], new[name]
    for key in given.keys() & {"snr_db", "ebn0_db"}:
        if not is_auto(asked[key]):
            config[key] = _joined(_points(key, config[key]), _points(key, asked[key]))
    config["imports"] = _joined(listed(config["imports"]), listed(asked["imports"]))
    if "detectors" in given and asked["detectors"] is not None:
        config["detectors"] = _joined(named_rivals(config, own), listed(asked["detectors"]))
    if "schedule" in given:
        config["schedule"] = _with_schedules(config["schedule"], asked["schedule"])
    config["refine"] = asked["refine"] if "refine" in given else config["refine"]
    return config, raised


def _joined(old: Sequence[Any], new: Sequence[Any]) -> list[Any]:
    return list(dict.fromkeys([*old, *new]))


def _points(key: str, value: Any) -> list[Any]:
    try:
        return [] if value is None else list(snr_points(value))
    except ValueError as error:
        raise UnfoldError(f"{key} is {value!r}: {error}") from None


def _with_schedules(old: dict[str, str], new: dict[str, str]) -> dict[str, str]:
    added = {label: source for label, source in new.items() if source not in old.values()}
    if taken := added.keys() & old.keys():
        raise UnfoldError(
            f"The run has another schedule as {min(taken)}; label the new one, as "
            "'schedule={NAME:PATH}'."
        )
    return old | added
