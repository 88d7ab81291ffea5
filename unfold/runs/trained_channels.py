"""Compare the channels of an evaluation with those that a schedule was trained on."""

import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from unfold import released
from unfold.channels.source import Source, name_of, title_of
from unfold.detectors.catalogue import algorithm_class
from unfold.detectors.schedule import Schedule
from unfold.errors import UnfoldError
from unfold.runs.config import Config, channel_source, data_overrides, packaged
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
    if not _is_packaged(group) and module not in imports:
        raise UnfoldError(f"A schedule never causes an import; add 'imports=[{module}]'.")
    if "path" in group and "path" not in changes:
        group["path"] = _full_path(str(group["path"]), paths)
    return group


def mismatches(
    schedules: Mapping[str, Schedule],
    data: Config,
    source: Source,
    as_trained: Callable[[Config], Config] | None = None,
) -> list[str]:
    """Return a line for each kind of channel that a schedule was trained on instead of these.

    `as_trained` gives what `data=trained` would stand for, or refuses.
    """
    labels: dict[str, list[str]] = {}
    offered = None
    with suppress(UnfoldError):
        offered = _model(as_trained({}) if as_trained else trained_group({}, schedules, (), ()))
    for label, schedule in schedules.items():
        trained, about = training_data(schedule), schedule.provenance
        if trained is None or algorithm_class(schedule.algorithm).serves_any_channel(schedule):
            continue
        digests = about.get("channels_sha256"), source.channel_digest()
        same_model = digests[0] == digests[1] if all(digests) else _model(trained) == _model(data)
        if not same_model or trained_size(about) not in (None, list(source.size())):
            title = about.get("channels") or _title(trained) or "other channels"
            said = f"trained on {title}, but measured on {title_of(source)}"
            said += f"; {_remedy(trained, offered)}."
            if all(digests) and _model(trained) == _model(data) and not same_model:
                said = f"trained on other matrices than {name_of(source)} holds; check data.path."
            labels.setdefault(said, []).append(label)
    return [f"{', '.join(names)}: {said}" for said, names in labels.items()]


def _remedy(trained: Config, offered: object) -> str:
    if _model(trained) == offered:
        return "data=trained uses the former"
    if not _is_packaged(trained):
        return "for the former, evaluate it alone, with its own data group"
    keys = data_overrides(trained | {"_target_": released.current(trained["_target_"])})
    return f"{shlex.join(keys)} uses the former"


def _is_packaged(group: Config) -> bool:
    return released.current(group["_target_"]) in [x["_target_"] for x in packaged("data").values()]


def _model(group: Config) -> tuple[Any, ...]:
    """The keys that set the channel model and the size; for a file, its name."""
    if "path" in group:
        return group["_target_"], Path(str(group["path"])).name
    keys = ("_target_", "scenario", "rows", "columns", "polarization", "los", "antennas", "users")
    return tuple(group.get(key) for key in (*keys, "antenna_correlation", "user_correlation"))


def trained_size(about: Mapping[str, Any]) -> Any:
    """Return the antennas and users of a provenance. Before release 0.5, its title had them."""
    sizes = re.search(r", (\d+) × (\d+)(,|$)", str(about.get("channels")))
    return about.get("size") or (sizes and [int(sizes[1]), int(sizes[2])])


def _title(group: Config) -> str | None:
    if "path" in group or not _is_packaged(group):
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
