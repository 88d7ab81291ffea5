"""Turn parts of a composed config into checked objects."""

import copy
import json
import platform
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar, cast

import torch
import yaml
from hydra.utils import get_class
from pydantic import ValidationError

from unfold.channels.link import check_pilots
from unfold.channels.source import Source
from unfold.errors import UnfoldError, one_of, suggestion
from unfold.export.text import decode
from unfold.imports import imported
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
    # For a key that takes several types, pydantic also names the type that has failed.
    names = (part for part in error["loc"] if isinstance(part, str) and part.isidentifier())
    parts = [name for name in names if name not in ("str", "int", "float", "bool")]
    key = ".".join([group, *parts] if group else parts)
    if error["type"] == "extra_forbidden":
        raise UnfoldError(
            f"Unknown key {key}.{suggestion(error['loc'][-1], kind.model_fields)} "
            "--help lists the keys."
        )
    reason = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if error["type"] == "model_type":
        reason = "it should be a group of keys, as {KEY: VALUE}; --help lists them"
    shown = "" if isinstance(error["input"], dict) else f" is {error['input']!r}"
    raise UnfoldError(f"{key}{shown}: {reason.rstrip('.')}.")


def changed(tree: T, changes: Config) -> T:
    """Return a copy of a config, or of its settings, with other values at some dotted keys."""
    new: Any = tree
    for key, value in changes.items():
        name, _, rest = key.partition(".")
        value = changed(dict(new)[name], {rest: value}) if rest else value
        if isinstance(new, Settings):
            new = new.model_copy(update={name: value})
        else:
            new = new | {name: list(value) if isinstance(value, tuple) else value}
    return cast(T, new)


def target(base: type[T], group: str, values: Mapping[str, Any]) -> tuple[type[T], Config]:
    """Return the class that a group's `_target_` names, and the group's other keys."""
    arguments = dict(values)
    name = arguments.pop("_target_", None)
    with suppress(UnfoldError):
        imported(str(name).rpartition(".")[0])  # which also looks in the working folder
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
    groups = {name: x for name, x in packaged("data").items() if name != "trained"}
    return channel_source(groups[one_of("data in training.mix", name, groups)] | dict(changes))


def data_overrides(values: Mapping[str, Any]) -> list[str]:
    """Return the shortest command line that gives this `data` group."""
    choices = []
    for name, group in packaged("data").items():
        if group["_target_"] == values["_target_"]:
            other = {key: value for key, value in values.items() if group.get(key) != value}
            texts = [f"data.{key}={_override_text(value)}" for key, value in other.items()]
            choices.append([f"data={name}", *texts])
    return min(choices, key=len, default=["data=trained"])


def packaged(group: str) -> dict[str, Config]:
    """Return the keys of each option of a group in conf/, with those that it inherits."""

    def keys(path: Path) -> Config:
        file = yaml.safe_load(decode(path.read_bytes(), path))
        parents = [keys(path.with_stem(x)) for x in file.pop("defaults", ()) if x != "_self_"]
        return {key: x for each in (*parents, file.get(group, file)) for key, x in each.items()}

    return {x.stem: keys(x) for x in sorted(resource_folder("conf").glob(f"{group}/[!_]*.yaml"))}


def _override_text(value: object) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_override_text, value))}]"
    return value if isinstance(value, str) else json.dumps(value)


def public_keys(config: Config) -> Config:
    """Return the config without what belongs to one machine. Of a path, the last part is kept."""
    local = ("run_dir", "resume", "redraw", "merge", "logger")
    public = copy.deepcopy({key: value for key, value in config.items() if key not in local})
    mix = public.get("training", {}).get("mix", ())
    for data in (public["data"], *(entry.get("with", {}) for entry in mix)):
        data.pop("cache_dir", None)
        data.update({"path": Path(data["path"]).name} if "path" in data else {})
    for each in (callbacks := public.get("callbacks", {}), *callbacks.values()):
        if isinstance(each, dict):
            each.pop("dirpath", None)
    if public.get("init"):
        public["init"] = Path(public["init"]).name
    if isinstance(public.get("schedule"), dict):
        public["schedule"] = {label: Path(path).name for label, path in public["schedule"].items()}
    return public


def provenance(config: Config) -> Config:
    """Return what is needed to repeat a run."""
    packages = ("apsm-unfold", "torch", "lightning", "numpy", "sionna-no-rt")
    return {
        "config": public_keys(config),
        "seed": config["seed"],
        "versions": {
            "python": platform.python_version(),
            **{name: version(name) for name in packages},
        },
        "machine": {"architecture": platform.machine(), "threads": torch.get_num_threads()},
    }
