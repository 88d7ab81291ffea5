"""A sweep's folder: the command that began it, and its jobs under labels that tell them apart."""

import itertools
import json
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import yaml

from unfold.atomic import write_atomically
from unfold.errors import UnfoldError, check_version, warn
from unfold.evaluation.results import Results
from unfold.runs.claim import ERROR, ORIGIN
from unfold.runs.folder import read_config
from unfold.runs.origin import Origin
from unfold.runs.overrides import key_of
from unfold.settings import flattened

FORMAT_VERSION = 1
FILE = "sweep.json"
BATCH = "batch"  # the folder with the files of a second sweep, whose jobs lie beside the first's
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
LONGEST_NAME = 120  # characters, in the name of a TensorBoard run


@dataclass(frozen=True)
class Job:
    """`swept` has the overrides in which it differs, and `config` its keys as they were at first.

    `folder` is as seen from the sweep's. A job that resumes or redraws a run works `elsewhere`.
    """

    overrides: list[str]
    folder: str
    label: str
    swept: dict[str, str] = field(default_factory=dict)
    config: dict[str, str] = field(default_factory=dict)
    elsewhere: str | None = None


@dataclass
class Sweep:
    """The `arguments` of a `command`, as given in `working_folder`, and the jobs that they made."""

    folder: Path
    command: str
    arguments: list[str]
    working_folder: str
    jobs: list[Job] = field(default_factory=list)

    def write(self) -> None:
        """Write sweep.json."""
        document = {"format_version": FORMAT_VERSION} | asdict(self)
        del document["folder"]
        write_atomically(self.folder / FILE, json.dumps(document, indent=1) + "\n")

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """Return the sweep in a folder, if there is one."""
        if not (folder / FILE).is_file():
            return cls._unlisted(folder)
        try:
            document = json.loads((folder / FILE).read_bytes())
            check_version("sweep", document.pop("format_version"), FORMAT_VERSION)
            return cls(folder, **document | {"jobs": [Job(**job) for job in document["jobs"]]})
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, AttributeError):
            raise UnfoldError(f"{folder / FILE} is damaged; delete it to go on.") from None

    @classmethod
    def _unlisted(cls, folder: Path) -> Self | None:
        """Without sweep.json, as in release 0.4, Hydra's own file tells the command."""
        try:
            stored = yaml.safe_load((folder / "multirun.yaml").read_text("utf-8"))
            given, runtime = stored["hydra"]["overrides"], stored["hydra"]["runtime"]
        except (OSError, ValueError, TypeError, KeyError, yaml.YAMLError):
            return None
        own = (x["path"] for x in runtime["config_sources"] if x["provider"] == "command-line")
        arguments = [*(f"--config-dir={path}" for path in own), *given["hydra"], *given["task"]]
        command = "train" if "training" in stored else "evaluate"
        name = f"--config-name={stored['hydra']['job']['config_name']}"
        return cls(folder, command, [name, *arguments], runtime["cwd"])

    def whole(self) -> Self:
        """Return the sweep with the jobs of all batches that share its folder."""
        is_batch = all(job.folder.startswith("..") for job in self.jobs)
        folder = self.folder.parent if is_batch and Sweep.read(self.folder.parent) else self.folder
        return replace(self, folder=folder, jobs=listed_jobs(folder))

    def results(self, job: Job) -> Results | None:
        """Return the results of a job that has finished."""
        path = Path(job.elsewhere or self.folder / job.folder).expanduser()
        try:
            results = Results.read(path if path.is_file() else path / "results.json")
        except UnfoldError:
            return None
        return None if results.provenance.get("unfinished") or self.error(job) else results

    def error(self, job: Job) -> str | None:
        """Return why a job failed, if it did."""
        path = self.folder / job.folder / ERROR
        return path.read_text("utf-8", "replace").strip() if path.is_file() else None

    def hyperparameters(self, job: Job) -> dict[str, Any]:
        """Return a job's swept values. TensorBoard needs a key to be a number in all or none."""
        words = {
            key for each in self.jobs for key, x in each.swept.items() if not NUMBER.fullmatch(x)
        }
        return {key: x if key in words else float(x) for key, x in job.swept.items()}

    def log_folder(self, job: Job) -> Path:
        """Return where a job writes for TensorBoard, which shows the folder's name."""
        name = re.sub(r"[/\\*?\0]", "_", job.label).lstrip(".")
        if name != job.label or len(name) > LONGEST_NAME:
            name = f"{name[-LONGEST_NAME:]} #{self.jobs.index(job)}"
        return self.folder / "tensorboard" / name


def job_at(folder: Path) -> tuple[Sweep, Job] | None:
    """Return the sweep and the job whose folder this is, if it is one."""
    folder = folder.resolve()
    for own in (x for parent in folder.parents for x in (parent, *_batches(parent))):
        if (own / FILE).is_file() and (own / ORIGIN).is_file() and (sweep := Sweep.read(own)):
            for job in sweep.jobs:
                if (own / job.folder).resolve() == folder:
                    return sweep, job
    return None


def swept_values(jobs: Sequence[Sequence[str]], keys: Collection[str]) -> list[dict[str, str]]:
    """Return each job's values of `keys`, and of those that differ, as they were written."""
    given = [dict(text.lstrip("+~").partition("=")[::2] for text in job) for job in jobs]
    names = dict.fromkeys(key for each in given for key in each)
    swept = [key for key in names if key in keys or len({x.get(key) for x in given}) > 1]
    return [{key: each[key].strip("'\"") for key in swept if key in each} for each in given]


def swept_in(sources: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """Return by label the keys in which those `sources` differ that are runs, or lie in one."""
    folders = {label: Path(x.removesuffix("schedule.json")) for label, x in sources.items()}
    configs = {label: read_config(x) for label, x in folders.items() if x.is_absolute()}
    given = {}
    for label in (label for label, config in configs.items() if config):
        origin = Origin.read(folders[label])
        texts = origin.overrides if origin else _overrides(folders[label])
        given[label] = [text for text in texts if key_of(text) != "run_dir"]
    found = swept_values(list(given.values()), ())
    keys = dict.fromkeys(key for each in found for key in each)
    return {
        label: {
            key: own.get(key, str(flattened(configs[label]).get(key, "default"))) for key in keys
        }
        for label, own in zip(given, found, strict=True)
        if keys
    }


def label_of(swept: dict[str, str]) -> str:
    """Return the overrides as one word. A search gives more digits than anyone reads."""
    long = {key for key, x in swept.items() if NUMBER.fullmatch(x) and re.search(r"\.\d{9}", x)}
    return ",".join(f"{key}={f'{float(x):.4g}' if key in long else x}" for key, x in swept.items())


def jobs_in(folder: Path, having: str = "config.yaml") -> dict[str, Path]:
    """Return by label the jobs that have that file; nothing, if this is no sweep's folder."""
    if not folder.is_dir() or (folder / "config.yaml").exists():
        return {}
    jobs = {job.label: folder / job.folder for job in listed_jobs(folder)}
    if missing := [label for label, job in jobs.items() if not (job / having).exists()]:
        if len(missing) == len(jobs):
            raise UnfoldError(f"No job in {folder} has a {having}; name a finished sweep.")
        warn(f"Leaving out {'; '.join(missing)}, with no {having}; resume={folder} tries again.")
    return {label: job for label, job in jobs.items() if label not in missing}


def listed_jobs(folder: Path) -> list[Job]:
    """Return the jobs that the sweeps in a folder have stored, and then the other runs in it."""
    first = sweep.jobs if (sweep := Sweep.read(folder)) else []
    jobs = {job.folder: job for job in first}
    for batch in filter(None, map(Sweep.read, _batches(folder))):
        moved = {os.path.normpath(f"{BATCH}/{job.folder}"): job for job in batch.jobs}
        jobs |= {name: replace(job, folder=name) for name, job in moved.items()}
    names = sorted((x.parent.name for x in folder.glob("*/config.yaml")), key=lambda x: (len(x), x))
    jobs |= {x: Job(_overrides(folder / x), x, x) for x in names if x not in jobs}
    if len(jobs) == len(first):
        return first
    labels = [label_of(x) for x in swept_values([job.overrides for job in jobs.values()], ())]
    is_clear = all(labels) and len(set(labels)) == len(labels)
    swept = swept_in({name: str(folder.absolute() / name) for name in jobs})
    return [
        replace(job, label=label if is_clear else name, swept=swept.get(name, job.swept))
        for (name, job), label in zip(jobs.items(), labels, strict=True)
    ]


def batch_folders(folder: Path) -> Iterator[Path]:
    """Yield, without end, the folders that further sweeps in this one get."""
    return (folder / f"{BATCH}{f'+{n}' * (n > 1)}" for n in itertools.count(1))


def _batches(folder: Path) -> list[Path]:
    return list(itertools.takewhile(Path.is_dir, batch_folders(folder)))


def _overrides(job: Path) -> list[str]:
    """Release 0.4 stored them in each job's folder."""
    try:
        return [str(text) for text in yaml.safe_load((job / "overrides.yaml").read_text("utf-8"))]
    except (OSError, ValueError, TypeError, yaml.YAMLError):
        return []
