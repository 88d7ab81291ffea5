"""Give each run a folder of its own, or find the one to resume."""

import errno
import itertools
import logging
import os
import re
import shlex
import shutil
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import yaml

from unfold import released
from unfold.atomic import write_atomically
from unfold.errors import UnfoldError, check_version
from unfold.export.text import decode
from unfold.resources import resource_folder
from unfold.runs.config import Config
from unfold.runs.identity import Identity, warn_unchecked
from unfold.runs.overrides import overrides, sweep_folder, typed_keys

FORMAT_VERSION = 3
SINCE_3: Config = {"init": None, "imports": [], "merge": None, "ebn0_db": None, "refine": False}
OWN_FILES = ("config.yaml", "overrides.yaml", "identity.json")
NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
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
        stored = yaml.safe_load(decode((folder / "config.yaml").read_bytes()))
    except (OSError, ValueError, yaml.YAMLError):
        return {}
    return stored if isinstance(stored, dict) else {}


def stored_config(config: Config, may_change: Collection[str] = ()) -> Config:
    """Return the config of the run to resume. The command line may change only the keys named."""
    folder = Path(str(config["resume"])).expanduser()
    stored = read_config(folder)
    stored |= {key: x for key, x in SINCE_3.items() if key in config.keys() - stored.keys()}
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
    for key, text in typed_keys().items():
        if key == "run_dir" and Path(config[key]).resolve() != folder.resolve():
            raise UnfoldError("A run resumes in its own folder; leave out run_dir.")
        free = key in ("resume", "run_dir", "schedule", "init", *may_change)
        free |= text.endswith(("=auto", "=trained"))
        if not free and not _agrees(_at(config, key), _at(stored, key)):
            raise UnfoldError(f"{text} differs from the run in {folder}; pass resume alone.")
    return stored | {"resume": str(folder), "run_dir": str(folder)}


def write_config(folder: Path, config: Config) -> None:
    """Write the config.yaml of a run."""
    stored = {"format_version": FORMAT_VERSION} | config | {"run_dir": str(folder), "resume": None}
    text = yaml.safe_dump(stored, sort_keys=False, allow_unicode=True)
    write_atomically(folder / "config.yaml", text)


def chosen_folder(config: Config) -> Path:
    """Return the folder that the config asks for. A sweep's jobs are numbered inside its own."""
    in_sweep = None if config["resume"] else sweep_folder()
    return Path(in_sweep or config["run_dir"]).expanduser()


def is_shared(config: Config) -> bool:
    """Tell whether processes that start apart arrive at the same folder."""
    return bool(config["resume"]) or "run_dir" in overrides() or sweep_folder() is not None


def check_free(config: Config) -> None:
    """Refuse a folder that is in use, before any slow work."""
    folder = chosen_folder(config)
    if is_shared(config) and not config["resume"] and folder.is_dir() and any(folder.iterdir()):
        raise _in_use(folder)


@dataclass(frozen=True)
class Place:
    """Where a run of a `command` goes. Unless it is `shared`, a folder in use gets a number."""

    command: str
    folder: Path
    resumed: bool
    shared: bool
    overrides: tuple[str, ...]
    in_sweep: bool

    @classmethod
    def of(cls, name: str, config: Config) -> Self:
        """Return the place that the config and the command line ask for."""
        where = chosen_folder(config), bool(config["resume"]), is_shared(config)
        return cls(name, *where, tuple(overrides().values()), sweep_folder() is not None)

    def check_same_run(self, now: Identity, otherwise: Identity) -> None:
        """Refuse to resume another run. Of one with no identity, the results tell `otherwise`."""
        if not self.resumed:
            return
        before = (stored := Identity.read(self.folder)) or otherwise
        keys = [key for key, x in before.samples.items() if now.samples.get(key, x) != x]
        for name in (*(name for name, _, _ in now.conflicts(before)), *keys):
            raise UnfoldError(
                f"Since the run in {self.folder} began, {name} has changed; "
                "put it back, or start a new run."
            )
        if stored is None:
            warn_unchecked([self.folder], now.digests.keys() - before.digests.keys())

    @contextmanager
    def claimed(self, config: Config, identity: Identity | None = None) -> Iterator[Path]:
        """Take the folder. If the run stops, say how to go on; if it did nothing, leave nothing."""
        folder = self.folder if self.resumed else _claim(self.folder, renumber=not self.shared)
        try:
            if identity:  # first, so that no run can be resumed without it
                earlier = Identity.read(folder) or identity
                replace(identity, digests=earlier.digests | identity.digests).write(folder)
            write_config(folder, config)
            if self.in_sweep and not self.resumed:
                write_atomically(folder / "overrides.yaml", yaml.safe_dump(list(self.overrides)))
            yield folder
        except BaseException as error:
            untouched = {path.name for path in folder.iterdir()} <= set(OWN_FILES)
            if isinstance(error, UnfoldError) and untouched and not self.resumed:
                shutil.rmtree(folder)
            else:
                line = command(self.command, f"resume={folder}")
                print(f"\nStopped. To go on: {line}", file=sys.stderr)
            if isinstance(error, OSError) and error.errno in NO_SPACE:
                where = error.filename or f"in {folder}"
                raise UnfoldError(
                    f"Cannot write {where}: {error.strerror}. Free some space."
                ) from None
            raise


def _claim(folder: Path, *, renumber: bool) -> Path:
    for number in itertools.count(2) if renumber else [0]:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not any(folder.iterdir()):
                (folder / "config.yaml").touch(exist_ok=False)
                return folder
        except FileExistsError:
            pass
        except OSError as error:
            raise UnfoldError(
                f"Cannot create {folder}: {error.strerror}. Choose another run_dir."
            ) from None
        if renumber:
            folder = folder.with_name(f"{folder.name.partition('+')[0]}+{number}")
    raise _in_use(folder)


def _in_use(folder: Path) -> UnfoldError:
    return UnfoldError(
        f"{folder} exists and is not empty; choose another run_dir, or pass resume={folder}."
    )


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
