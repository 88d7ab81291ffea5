"""Compare the channels of an evaluation with those that a schedule was trained on."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from unfold.channels.source import Source, title_of
from unfold.detectors.schedule import Schedule
from unfold.errors import UnfoldError
from unfold.runs.config import Config, channel_source
from unfold.runs.folder import read_config


def training_data(schedule: Schedule) -> Config | None:
    """Return the `data` group of a schedule's provenance, if it has one."""
    config = schedule.provenance.get("config")
    data = config.get("data") if isinstance(config, Mapping) else None
    return dict(data) if isinstance(data, Mapping) and "_target_" in data else None


def trained_group(
    changes: Config, schedules: Mapping[str, Schedule], paths: Sequence[str], imports: Sequence[str]
) -> Config:
    """Return what `data=trained` stands for, with the user's `changes`."""
    groups = [training_data(schedule) for schedule in schedules.values()]
    if not groups or groups[0] is None:
        raise UnfoldError("data=trained needs a schedule with a provenance; name the data instead.")
    if len({_model(group or {}) for group in groups}) > 1:
        raise UnfoldError(
            "The schedules were trained on different channels; name the data instead."
        )
    group = groups[0] | {key: value for key, value in changes.items() if key != "_target_"}
    module = str(group["_target_"]).rpartition(".")[0]
    if not module.startswith("unfold.channels.") and module not in imports:
        raise UnfoldError(f"A schedule never causes an import; add 'imports=[{module}]'.")
    if "path" in group and "path" not in changes:
        group["path"] = _full_path(str(group["path"]), paths)
    return group


def mismatches(schedules: Mapping[str, Schedule], data: Config, source: Source) -> list[str]:
    """Return a line for each kind of channel that a schedule was trained on instead of these."""
    labels: dict[str, list[str]] = {}
    for label, schedule in schedules.items():
        trained = training_data(schedule)
        if trained is None or _serves_any_channel(schedule):
            continue
        title = schedule.provenance.get("channels") or _title(trained)
        if _model(trained) != _model(data) or (title and _size(title) != _size(title_of(source))):
            labels.setdefault(str(title or "other channels"), []).append(label)
    return [
        f"{', '.join(names)}: trained on {title}, but measured on {title_of(source)}; "
        "data=trained uses the former."
        for title, names in labels.items()
    ]


def _serves_any_channel(schedule: Schedule) -> bool:
    """A search adapts by itself, and the soft APSM does if it was trained on a mix."""
    mixed = bool(schedule.provenance["config"].get("training", {}).get("mix"))
    return schedule.algorithm == "apsm_search" or (schedule.algorithm == "apsm_soft" and mixed)


def _model(group: Config) -> tuple[Any, ...]:
    """The keys that set the channel model and the size; for a file, its name."""
    if "path" in group:
        return group["_target_"], Path(str(group["path"])).name
    keys = ("_target_", "scenario", "rows", "columns", "polarization", "los", "antennas", "users")
    return tuple(group.get(key) for key in (*keys, "antenna_correlation", "user_correlation"))


def _size(title: object) -> list[str]:
    return [part for part in str(title).split(", ") if part.replace(" × ", "").isdecimal()]


def _title(group: Config) -> str | None:
    if "path" in group or not str(group["_target_"]).startswith("unfold.channels."):
        return None
    try:
        return title_of(channel_source(group))
    except UnfoldError:
        return None


def _full_path(name: str, schedules: Sequence[str]) -> str:
    """A schedule keeps only the file's name. The config.yaml beside it has the rest."""
    for path in map(Path, schedules):
        full = str(read_config(path if path.is_dir() else path.parent).get("data", {}).get("path"))
        if Path(full).name == name:
            return full
    raise UnfoldError(f"The schedule was trained on a file called {name}; add its data.path.")
