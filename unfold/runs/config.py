"""Turn parts of a composed config into checked objects."""

import copy
import json
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import torch
import yaml
from hydra.utils import get_class
from pydantic import ValidationError

from unfold.channels.link import check_pilots
from unfold.channels.source import Source
from unfold.errors import UnfoldError, one_of, suggestion
from unfold.resources import resource_folder
from unfold.settings import Settings

S = TypeVar("S", bound=Settings)
T = TypeVar("T")
Config = dict[str, Any]


def checked(kind: type[S], values: object, group: str = "") -> S:
    """Return `values` as settings, or name the first key that is wrong."""
    try:
        return kind.model_validate(values)
    except ValidationError as invalid:
        error = invalid.errors()[0]
    parts = [part for part in error["loc"] if isinstance(part, str) and part.isidentifier()]
    key = ".".join([group, *parts] if group else parts)
    if error["type"] == "extra_forbidden":
        raise UnfoldError(
            f"Unknown key {key}.{suggestion(error['loc'][-1], kind.model_fields)} "
            "--help lists the keys."
        )
    reason = (
        error["msg"].removeprefix("Value error, ").replace("Input should", "it should").rstrip(".")
    )
    shown = "" if isinstance(error["input"], dict) else f" is {error['input']!r}"
    raise UnfoldError(f"{key}{shown}: {reason}.")


def target(base: type[T], group: str, values: Mapping[str, Any]) -> tuple[type[T], Config]:
    """Return the class that a group's `_target_` names, and the group's other keys."""
    arguments = dict(values)
    name = arguments.pop("_target_", None)
    try:
        kind = get_class(name)
    except (ImportError, ValueError, AttributeError):
        kind = object
    if not issubclass(kind, base):
        raise UnfoldError(
            f"{group}._target_ is {name!r}; name an importable subclass of {base.__name__}."
        )
    return kind, arguments


def channel_source(values: Mapping[str, Any]) -> Source:
    """Return the source that the `data` group describes."""
    kind, arguments = target(Source, "data", values)  # type: ignore[type-abstract]
    source = checked(kind, arguments, "data")
    check_pilots(source)
    return source


def named_source(name: str, changes: Mapping[str, Any]) -> Source:
    """Return the source of a file in conf/data, with some of its keys changed."""
    files = {path.stem: path for path in resource_folder("conf").glob("data/[!_]*.yaml")}
    del files["trained"]
    return channel_source(
        _data_group(files[one_of("data in training.mix", name, sorted(files))]) | dict(changes)
    )


def data_overrides(values: Mapping[str, Any]) -> list[str]:
    """Return the shortest command line that gives this `data` group."""
    root, choices = resource_folder("conf"), []
    for path in sorted(root.glob("data/[!_]*.yaml")):
        group = _data_group(path)
        if group["_target_"] == values["_target_"]:
            changed = {key: value for key, value in values.items() if group.get(key) != value}
            texts = [f"data.{key}={_override_text(value)}" for key, value in changed.items()]
            choices.append([f"data={path.stem}", *texts])
    return min(choices, key=len, default=["data=trained"])


def _data_group(path: Path) -> Config:
    group: Config = yaml.safe_load(path.read_text("utf-8"))
    for parent in group.pop("defaults", []):
        group = group if parent == "_self_" else _data_group(path.with_stem(parent)) | group
    return group


def _override_text(value: object) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_override_text, value))}]"
    return value if isinstance(value, str) else json.dumps(value)


def provenance(config: Config) -> Config:
    """Return what is needed to repeat a run. Of a path, only the last part is kept."""
    public = {
        key: copy.deepcopy(value)
        for key, value in config.items()
        if key not in ("run_dir", "resume", "redraw", "merge")
    }
    public["data"].pop("cache_dir", None)
    if "path" in public["data"]:
        public["data"]["path"] = Path(public["data"]["path"]).name
    for entry in public.get("training", {}).get("mix", ()):
        entry.get("with", {}).pop("cache_dir", None)
        if "path" in entry.get("with", {}):
            entry["with"]["path"] = Path(entry["with"]["path"]).name
    if public.get("init"):
        public["init"] = Path(public["init"]).name
    if isinstance(public.get("schedule"), dict):
        public["schedule"] = {label: Path(path).name for label, path in public["schedule"].items()}
    packages = ("apsm-unfold", "torch", "lightning", "numpy", "sionna-no-rt")
    return {
        "config": public,
        "seed": config["seed"],
        "versions": {
            "python": platform.python_version(),
            **{name: version(name) for name in packages},
        },
        "machine": {"architecture": platform.machine(), "threads": torch.get_num_threads()},
    }
