"""The config that a run stores in its folder, and the commands that it prints."""

import logging
import os
import re
import shlex
import shutil
import sys
from collections.abc import Collection
from pathlib import Path

import yaml

from unfold import released
from unfold.atomic import write_atomically
from unfold.errors import UnfoldError, check_version
from unfold.export.text import decode
from unfold.resources import resource_folder
from unfold.runs.config import Config
from unfold.runs.config_files import without_base_60
from unfold.runs.request import Request, or_running

FORMAT_VERSION = 3
SINCE_3: Config = {"init": None, "imports": [], "merge": None, "ebn0_db": None, "refine": False}
PRESENTATION: Config = {"style": "default", "over": None, "x": None}  # These change no count.
ATTACHED: Config = {"callbacks": {}, "logger": {}}  # A run of release 0.5 lacks these keys.
log = logging.getLogger(__name__)


def command(name: str, *arguments: object) -> str:
    """Return a command line for train, evaluate or export, in the way that this one was started."""
    script = Path(sys.argv[0])
    if script.name == "unfold-inspect" and (resource_folder("conf").parent / "train.py").exists():
        script = Path(os.path.relpath(resource_folder("conf").parent / "train.py"))
    from_checkout = script.name in ("train.py", "evaluate.py")
    if not from_checkout or name not in ("train", "evaluate"):
        program = [tool(f"unfold-{name}")]
    else:
        program = [tool("python"), str(script.with_name(f"{name}.py"))]
    return shlex.join([*program, *map(str, arguments)])


def tool(name: str) -> str:
    """Return a program of this environment as the user can type it, activated or not."""
    path = Path(sys.executable).with_name(name)
    if shutil.which(name) == str(path) or not path.exists():
        return name
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def read_config(folder: Path) -> Config:
    """Return the config.yaml of a run, or nothing if there is no sound one."""
    try:
        stored = yaml.safe_load(without_base_60(decode((folder / "config.yaml").read_bytes())))
    except (OSError, ValueError, yaml.YAMLError):
        return {}
    return stored if isinstance(stored, dict) else {}


def stored_config(
    config: Config, may_change: Collection[str] = (), request: Request | None = None
) -> Config:
    """Return the config of the run to resume. The command line may change only the keys named."""
    folder, request = Path(str(config["resume"])).expanduser(), or_running(request)
    if (folder / "multirun.yaml").exists() or (folder / "sweep.json").exists():
        raise UnfoldError(f"{folder} is a sweep; pass resume={folder} to its command instead.")
    stored = read_config(folder)
    newer = config.keys() - stored.keys()
    stored |= {key: x for key, x in (SINCE_3 | PRESENTATION | ATTACHED).items() if key in newer}
    stored |= typed_presentation(config, request)
    if stored.keys() - {"format_version"} != config.keys():
        raise UnfoldError(
            f"{folder} has no config.yaml of this command; resume the folder of such a run."
        )
    check_version("run folder", version := stored.pop("format_version", None), FORMAT_VERSION)
    if version == 1 and re.search(r"'(ep|kbest)\b", str([stored.get("detectors")])):
        log.warning(
            "Warning: the finished points of ep and kbest are those of sionna_ep and sionna_kbest, "
            "and the rest will not be; start a new evaluation to compare them."
        )
    for key, text in request.typed.items():
        if key == "run_dir" and not request.job_folder and not _is_same(config[key], folder):
            raise UnfoldError("A run resumes in its own folder; leave out run_dir.")
        free = key in ("resume", "run_dir", "schedule", "init", *may_change)
        free |= key.startswith(tuple(f"{name}." for name in may_change))
        free |= text.endswith(("=auto", "=trained"))
        if not free and not _agrees(_at(config, key), _at(stored, key)):
            raise UnfoldError(f"{text} differs from the run in {folder}; pass resume alone.")
    return stored | {"resume": str(folder), "run_dir": str(folder)}


def typed_presentation(config: Config, request: Request) -> Config:
    """Return those keys of `PRESENTATION` that the user has set, which replace stored ones."""
    return {key: config[key] for key in config.keys() & PRESENTATION.keys() & request.given()}


def write_config(folder: Path, config: Config) -> None:
    """Write the config.yaml of a run."""
    stored = {"format_version": FORMAT_VERSION} | config | {"run_dir": str(folder), "resume": None}
    text = yaml.safe_dump(stored, sort_keys=False, allow_unicode=True)
    write_atomically(folder / "config.yaml", text)


def _is_same(path: object, folder: Path) -> bool:
    return Path(str(path)).expanduser().resolve() == folder.resolve()


def _at(config: object, key: str) -> object:
    for part in key.split("."):
        if isinstance(config, list):
            config = {str(n): x for n, x in enumerate(config)}
        config = config.get(part) if isinstance(config, dict) else None
    return config


def _agrees(given: object, stored: object) -> bool:
    """A group may hold `auto` where the run has numbers, and keys that are newer than the run."""
    if isinstance(given, dict) and isinstance(stored, dict):
        return all(key in given and _agrees(given[key], value) for key, value in stored.items())
    if isinstance(given, list) and isinstance(stored, list) and len(given) == len(stored):
        return all(map(_agrees, given, stored))
    return given in (stored, released.current(stored), "auto")
