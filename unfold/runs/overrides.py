"""Hydra's side of a run: how overrides are written, the config that they give, and their errors."""

import glob
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.singleton import Singleton
from hydra.errors import HydraException
from hydra.types import RunMode
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from unfold.errors import UnfoldError, suggestion
from unfold.export.text import decode
from unfold.resources import resource_folder
from unfold.runs.config import Config
from unfold.runs.config_files import any_encoding
from unfold.settings import Settings, flattened
from unfold.training.settings import refusal_of

FOLDERS_TO_WRITE = ("run_dir", "data.cache_dir", "hydra.sweep.dir")
PATH_KEYS = (
    *FOLDERS_TO_WRITE,
    "resume",
    "init",
    "merge",
    "redraw",
    "schedule",
    "data.path",
    "data.key",
)
NO_HEADER = "An experiment's file must have `# @package _global_` as its very first line; add it."
HINTS = {
    **dict.fromkeys(
        ("training.grow.start", "training.grow.by", "training.grow.freeze"),
        " Set all of it at once, as 'training.grow={start: 1, by: 2}'.",
    ),
    "data.antennas": " A 3GPP array has data.rows × data.columns elements of two antennas each.",
    "data.rows": " Only 3GPP channels have an array; set data.antennas.",
    "data.columns": " Only 3GPP channels have an array; set data.antennas.",
}


def resolved(config: DictConfig) -> Config:
    """Return the config as plain values, with paths that hold from any working folder."""
    try:
        plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise UnfoldError(f"{error.full_key} has no value; add {error.full_key}=VALUE.") from None
    for key in ("path", "cache_dir"):
        if isinstance(plain["data"], dict) and isinstance(plain["data"].get(key), str):
            plain["data"][key] = str(Path(plain["data"][key]).expanduser().absolute())
    return dict(plain)


def check_keys_of_experiment(
    kind: type[Settings], config: Config, other_command: str, name: str | None, typed: Iterable[str]
) -> None:
    """Refuse the experiment `name` if it has no header, or was written for the other command."""
    strange = config.keys() - kind.model_fields.keys() - {key.partition(".")[0] for key in typed}
    if "experiment" in strange or ("experiment" in config and name):
        raise UnfoldError(NO_HEADER)
    if name and strange and strange & set(_known_keys()):
        raise UnfoldError(f"experiment={name} is not for this command; pass it to {other_command}.")


@contextmanager
def composed(name: str, texts: Sequence[str]) -> Iterator[DictConfig]:
    """Stand in for `hydra.main`, even inside a program of the user's that runs under Hydra."""
    instances: dict[Any, Any] = Singleton._instances
    held = {kind: instances.pop(kind, None) for kind in (GlobalHydra, HydraConfig, VersionBase)}
    try:
        with (
            any_encoding(),
            initialize_config_dir(str(resource_folder("conf")), version_base="1.3"),
        ):
            with explained():
                config = compose(name, tidied(texts, sweep=False), return_hydra_config=True)
            if config.hydra.mode == RunMode.MULTIRUN:  # an experiment that is a sweep
                config.hydra.mode = RunMode.RUN
                for key, values in (config.hydra.sweeper.params or {}).items():
                    if key not in map(key_of, texts):
                        raise UnfoldError(f"A call runs one job; add {key}= with one of {values}.")
            HydraConfig.instance().set_config(config)
            with open_dict(config):
                del config["hydra"]
            yield config
    finally:
        for kind, instance in held.items():
            instances.pop(kind, None)
            if instance is not None:
                instances[kind] = instance


@contextmanager
def explained() -> Iterator[None]:
    """Turn Hydra's errors into short ones."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise UnfoldError(_explain(error)) from None


def tidied(arguments: Sequence[str], *, sweep: bool) -> list[str]:
    """Return the overrides as Hydra needs them. `data=trained` has no keys until they are added."""
    adds = "data=trained" in arguments
    return [
        "++" * (adds and text.startswith("data.")) + quote_paths(text, sweep=sweep)
        for text in arguments
    ]


def quote_paths(argument: str, *, sweep: bool) -> str:
    """Quote the value of a path key, because Hydra's grammar refuses accents and brackets.

    In a sweep a comma parts two paths, unless the whole is one that exists, or one to write to.
    """
    key, _, value = argument.partition("=")
    if (
        key.lstrip("+") not in PATH_KEYS
        or value in ("", "null")
        or value[0] in "'\"{"
        or "${" in value
    ):
        return argument
    listed = value[0] + value[-1] == "[]"
    whole = not sweep or key in FOLDERS_TO_WRITE or _exists(value)
    if whole and not listed:
        return f"{key}={quoted(value)}"
    if re.search("['\"]", value):
        return argument
    items = ",".join(
        quoted(item.strip()) for item in (value[1:-1] if listed else value).split(",") if item
    )
    return f"{key}=[{items}]" if listed else f"{key}={items}"


def _exists(path: str) -> bool:
    pattern = os.path.expanduser(path)  # noqa: PTH111
    return os.path.lexists(pattern) or bool(glob.glob(pattern))  # noqa: PTH207


def key_of(override: str) -> str:
    """Return the key that an override sets."""
    return override.partition("=")[0].lstrip("+~")


def quoted(text: str) -> str:
    """Return a value as Hydra's grammar takes it whole."""
    escaped = re.sub(r"(\\*)('|$)", lambda match: 2 * match[1] + (match[2] and "\\'"), text)
    return f"'{escaped}'"


def _explain(error: Exception) -> str:
    message = str(error).split("Config search path")[0].split("See https://")[0].strip()
    if match := re.search(r"Could not override '([^']+)'", message):
        key, known = match[1], set(_known_keys())
        if "@experiment" in key:
            return NO_HEADER
        if key.startswith("trainer."):
            return refusal_of(key.split(".")[1])
        elsewhere = " It belongs to another command or group choice."
        hint = HINTS.get(key) or (elsewhere if key in known else _suggestion(key, known))
        return f"Unknown key {key}.{hint} --help lists the keys."
    if type(error).__name__ == "OverrideParseException":
        return (
            f"Cannot parse {getattr(error, 'override', '')!r}; "
            "write key=value, with lists as 'key=[a,b]'."
        )
    return " ".join(message.split())


def _suggestion(key: str, known: set[str]) -> str:
    """Offer the keys that have all parts of this one, as `lr` is in training.backprop.lr."""
    *groups, last = key.split(".")
    longer = [x for x in sorted(known) if x.endswith(f".{last}") and {*groups} < {*x.split(".")}]
    return f" Did you mean {' or '.join(longer[:3])}?" if longer else suggestion(key, known)


def _known_keys() -> Iterator[str]:
    root = resource_folder("conf")
    yield from ("data", "model", "training", "trainer", "mix", "experiment", "callbacks")
    for path in [*root.glob("*.yaml"), *root.glob("[dt]*/*.yaml"), *root.glob("model/*.yaml")]:
        text = decode(path.read_bytes(), path)
        whole = path.parent == root or text.startswith("# @package _global_")
        tree = {k: x for k, x in yaml.safe_load(text).items() if k not in ("defaults", "hydra")}
        for key in flattened(tree, "" if whole else f"{path.parent.name}."):
            yield from itertools.accumulate(key.split("."), "{}.{}".format)
