"""Stands between Hydra's sweeper and its launcher, to store the jobs and skip finished ones."""

import math
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig, OmegaConf

from unfold.cli.sweep_job import store_cause
from unfold.cli.sweep_place import SweepPlace, is_same_line
from unfold.errors import UnfoldError
from unfold.process_group import ProcessGroup
from unfold.runs import claim
from unfold.runs.overrides import quoted
from unfold.runs.sweep import Job, Sweep, label_of, swept_values
from unfold.runs.sweep_table import score_of
from unfold.settings import flattened


class SweepLauncher(Launcher):
    """With `trusting`, a finished job is not started. Otherwise it checks that it is the same."""

    def __init__(
        self,
        launcher: Launcher,
        sweep: Sweep,
        group: ProcessGroup,
        *,
        trusting: bool,
        place: SweepPlace | None = None,
    ) -> None:
        self.launcher, self.sweep, self.group, self.trusting = launcher, sweep, group, trusting
        self.place = place or SweepPlace(sweep.folder, sweep.folder, sweep.folder, is_new=False)
        self.asked: set[int] = set()  # the jobs that the sweeper has asked for, by number
        self.tried: set[int] = set()

    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        self.loader, self.config = hydra_context.config_loader, config

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        """Run these jobs, and any others that are missing. One that fails gets the worst score."""
        numbers, self.sweep.jobs, missing = self.group.from_first(
            lambda: (self._stored(job_overrides), self.sweep.jobs, self._missing())
        )
        self.tried.update(range(len(self.sweep.jobs)))
        if jobs := [self.sweep.jobs[n] for n in missing]:
            batch = [[*job.overrides, f"hydra.sweep.subdir={quoted(job.folder)}"] for job in jobs]
            with _waiting_for_all(self.launcher, self.sweep, jobs):
                self.launcher.launch(batch, missing[0])
        return self.group.from_first(lambda: [self._returned(self.sweep.jobs[n]) for n in numbers])

    def _stored(self, batch: Sequence[Sequence[str]]) -> list[int]:
        """Return the number of each job. One that the sweep does not know yet is added to it."""
        jobs, numbers = self.sweep.jobs, []
        for job in () if self.tried else jobs:
            self._check_unchanged(job)
        for overrides, swept in zip(batch, swept_values(batch, self._swept_keys()), strict=True):
            same = (n for n, job in enumerate(jobs) if is_same_line(job.overrides, overrides))
            number = next((n for n in same if n not in self.asked), len(jobs))
            if number == len(jobs):
                jobs.append(self._new_job(list(overrides), swept, number))
            self.asked.add(number)
            numbers.append(number)
        self.sweep.write()
        return numbers

    def _missing(self) -> list[int]:
        sweep = self.sweep
        missing = [n for n in range(len(sweep.jobs)) if n not in self.tried]
        return [n for n in missing if not (self.trusting and sweep.results(sweep.jobs[n]))]

    def _swept_keys(self) -> list[str]:
        params = self.config.hydra.sweeper.get("params") or {}
        texts = [*(f"{key}={x}" for key, x in params.items()), *self.config.hydra.overrides.task]
        parsed = {x.key_or_group: x for x in OverridesParser.create().parse_overrides(texts)}
        return [key for key, override in parsed.items() if override.is_sweep_override()]

    def _new_job(self, overrides: list[str], swept: dict[str, str], number: int) -> Job:
        config, folder = self.place.of_job(self.loader, self.config, overrides, number)
        if self.place.is_new and not claim.is_free(self.sweep.folder / folder):
            del self.sweep.jobs[len(self.tried) :]
            raise claim.in_use(self.place.root, "it holds another sweep, or a run in a job's place")
        if any(job.folder == folder for job in self.sweep.jobs):
            del self.sweep.jobs[len(self.tried) :]
            raise UnfoldError(
                f"Two jobs would share {folder}; let hydra.sweep.subdir tell them apart."
            )
        label = label_of(swept) or str(number)
        if any(job.label == label for job in self.sweep.jobs):
            label += f"#{number}"
        elsewhere = config.get("resume") or config.get("redraw")
        return Job(overrides, folder, label, swept, _keys(config), elsewhere and str(elsewhere))

    def _check_unchanged(self, job: Job) -> None:
        now = _keys(self.loader.load_sweep_config(self.config, job.overrides))
        for key, value in job.config.items():
            if now.get(key) != value:
                raise UnfoldError(
                    f"The sweep in {self.sweep.folder} began with {key}={value}, and a config "
                    "file has changed that; put it back, or start a new sweep."
                )

    def _returned(self, job: Job) -> JobReturn:
        results = self.sweep.results(job)
        is_maximised = "max" in str(self.config.hydra.sweeper.get("direction")).lower()
        score = score_of(results) if results else -math.inf if is_maximised else math.inf
        return JobReturn(job.overrides, status=JobStatus.COMPLETED, _return_value=score)


def _keys(config: DictConfig) -> dict[str, str]:
    tree: Any = OmegaConf.to_container(config)
    own = {key: x for key, x in tree.items() if key not in ("hydra", "run_dir")}
    return {key: str(x) for key, x in flattened(own).items()}


@contextmanager
def _waiting_for_all(launcher: Launcher, sweep: Sweep, jobs: Sequence[Job]) -> Iterator[None]:
    """submitit's launcher raises at the first job that was killed, while the others still run."""
    if "submitit" not in type(launcher).__module__:
        yield
        return
    from submitit.core.utils import FailedJobError, FailedSubmissionError, UncompletedJobError

    logs = str(vars(launcher)["params"]["submitit_folder"]).removesuffix("/%j")
    print(f"Waiting for {len(jobs)} jobs, whose output is in {logs}", flush=True)
    try:
        yield
    except (UncompletedJobError, FailedJobError, FailedSubmissionError) as error:
        # The launcher has the handles of the jobs only in its own frame.
        frames = (frame.f_locals for frame, _ in traceback.walk_tb(error.__traceback__))
        submitted = next((x.get("jobs") for x in frames if x.get("self") is launcher), None)
        if not submitted:
            raise UnfoldError(f"The jobs were not accepted: {error}") from None
        for handle, job in zip(submitted, jobs, strict=True):
            handle.wait()
            if not sweep.results(job) and not sweep.error(job):
                cause = f"It was killed, or ran out of time; see {handle.paths.folder}."
                store_cause(sweep.folder / job.folder, cause)
