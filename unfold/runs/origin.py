"""What began the work in a folder. By this a restarted job finds its own again."""

import copy
import glob
import hashlib
import json
import re
import sys
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

from omegaconf import DictConfig, OmegaConf

from unfold.atomic import write_atomically
from unfold.errors import check_version
from unfold.evaluation.settings import listed
from unfold.processes import is_restarted, scheduled_job
from unfold.runs.claim import ORIGIN
from unfold.runs.config import Config
from unfold.settings import flattened

FORMAT_VERSION = 1
NAMING_CODE = ("_target_", "loss", "imports", "detectors")


@dataclass(frozen=True)
class Origin:
    """A `command` with its `overrides`, in a `job` of Slurm or torchrun.

    `code` has a digest for each module of the user's; None, if its source cannot be read.
    """

    command: str
    overrides: list[str]
    job: str | None = field(default_factory=scheduled_job)
    code: dict[str, str | None] = field(default_factory=dict)

    def write(self, folder: Path) -> None:
        """Write the origin.json of a run or a sweep."""
        document = {"format_version": FORMAT_VERSION, **asdict(self)}
        write_atomically(folder / ORIGIN, json.dumps(document, indent=1) + "\n")

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """Return that of a folder, if it has a sound one."""
        try:
            document = json.loads((folder / ORIGIN).read_bytes())
            check_version("origin", document.pop("format_version"), FORMAT_VERSION)
            return cls(**document)
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None

    def earlier_folder(self, template: str) -> Path | None:
        """Return the folder that this job had before its restart. `template` may hold the time."""
        if not is_restarted():
            return None
        parts = re.split(r"\$\{[^}]*\}+", str(Path(template).expanduser()))
        found = (Path(x) for x in glob.glob("*".join(map(glob.escape, parts)) + "*"))  # noqa: PTH207
        own = (x for x in found if (other := self.read(x)) and other._key() == self._key())
        return max(own, key=lambda folder: (folder / ORIGIN).stat().st_mtime, default=None)

    def changed_code(self, earlier: "Origin | None") -> str | None:
        """Return a module that may have changed. A restarted job is taken to run the same code."""
        for name, digest in self.code.items():
            unknown = digest is None and not is_restarted()
            if unknown or (earlier.code.get(name) if earlier else None) != digest:
                return name
        return None

    def _key(self) -> object:
        return self.command, self.overrides, self.job


def template_of(config: DictConfig, key: str = "run_dir") -> str:
    """Return a folder's name with all filled in but the time, which stands as ${now}."""
    OmegaConf.select(config := copy.deepcopy(config), key)
    times = OmegaConf.get_cache(config)["now"]
    times.update(dict.fromkeys(times, "\0"))
    return str(OmegaConf.select(config, key)).replace("\0", "${now}")


def code_of(config: Config, unnamed: Iterable[str] = ()) -> dict[str, str | None]:
    """Return the digests of the user's modules that a config names, once they are imported."""
    code: dict[str, str | None] = dict.fromkeys(unnamed)
    for key, value in flattened(config).items():
        for name in listed(value or []) if key.endswith(NAMING_CODE) else ():
            module = name if key == "imports" else name.replace(":", ".").rpartition(".")[0]
            if module in sys.modules and module.partition(".")[0] not in ("unfold", "torch"):
                path = Path(getattr(sys.modules[module], "__file__", None) or "")
                code[module] = _digest(path) if path.is_file() else None
    return code


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
