"""One job of a sweep, in the process that the launcher has given it."""

import math
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, read_write

from unfold.atomic import write_atomically
from unfold.cli.messages import USER_ERRORS, as_a_command
from unfold.process_group import STOPPED, ProcessGroup
from unfold.processes import is_first
from unfold.runs.claim import ERROR
from unfold.runs.sweep import job_at

FAILURE_SECONDS = 60  # a process that has failed waits so long for the others to fail too


def run_job(task: Callable[[DictConfig], Any], group: ProcessGroup, config: DictConfig) -> Any:
    """Run one job, wherever the launcher has put it. A failure is stored, and stops no other."""
    folder, score, cause = Path(HydraConfig.get().runtime.output_dir), math.nan, None
    try:
        with as_a_command():
            _restore_number(folder)
            score = task(config)
    except USER_ERRORS as error:
        cause = str(error)
        print(f"Error: {cause}", file=sys.stderr)
    except Exception as error:  # it may be the user's code
        cause = f"{type(error).__name__}: {' '.join(str(error).split())}"
        traceback.print_exc()

    # Only the first process has work after the last step that they share.
    in_step = group.all_arrive(math.inf if group.rank and not cause else FAILURE_SECONDS)
    causes = group.gathered(cause) if in_step else [cause or STOPPED]
    if is_first() or (group.size == 1 and cause != STOPPED):
        store_cause(folder, next(filter(None, causes), None))
    if not in_step:
        raise SystemExit(1)
    return score


def store_cause(folder: Path, cause: str | None) -> None:
    """Write why the job in a folder failed; or with no cause, remove an earlier one."""
    if cause:
        write_atomically(folder / ERROR, cause + "\n")
    else:
        (folder / ERROR).unlink(missing_ok=True)


def _restore_number(folder: Path) -> None:
    """Launchers number the jobs of a batch in a row, but a resumed batch has gaps."""
    if found := job_at(folder):
        held: Any = HydraConfig.get()
        with read_write(held):
            held.job.num = found[0].jobs.index(found[1])
