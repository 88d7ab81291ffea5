"""`unfold.train` and `unfold.evaluate`: the commands as functions."""

import hashlib
import io
import multiprocessing
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig

from unfold.atomic import write_atomically
from unfold.channels.cache import default_root
from unfold.detectors.base import own_precision
from unfold.errors import UnfoldError
from unfold.evaluation.report import Report
from unfold.runs.evaluation import evaluated
from unfold.runs.overrides import composed
from unfold.runs.training import Run, resolve, run
from unfold.signals import stopping_on_signals
from unfold.system.inputs import as_tensor

TRYING_THE_GUARD = "UNFOLD_TRYING_THE_GUARD"
UNGUARDED = 78  # the exit status of a process whose import of the script calls `train`


def train(
    overrides: Sequence[str], channels: Any, callbacks: Any = None, logger: Any = None
) -> Run:
    """Do what train.py does."""
    from unfold.training.callbacks import Attached  # Lightning is slow to import.

    if TRYING_THE_GUARD in os.environ:
        os._exit(UNGUARDED)
    objects = []
    for group, given in {"callbacks": callbacks, "logger": logger}.items():
        each = (
            given
            if isinstance(given, list | tuple)
            else [given] * (given not in (None, True, False))
        )
        names = [x for x in each if isinstance(x, str)]  # These are options of the config group.
        overrides = [*overrides, *[f"{group}=[{','.join(names)}]"] * bool(names)]
        objects.append([x for x in each if not isinstance(x, str)])
    attached = Attached(*objects)
    with _composed("train", overrides, channels) as config:
        plan = resolve(config)
        if plan.group.size < plan.settings.trainer.devices * plan.settings.trainer.num_nodes:
            _check_main_guard()
        result = run(plan, attached)
    if result is None:
        raise SystemExit(0)  # a launcher's other processes have nothing more to do
    return result


def evaluate(
    overrides: Sequence[str], channels: Any, detectors: Mapping[str, Any] | None
) -> Report:
    """Do what evaluate.py does."""
    if not isinstance(detectors, Mapping | None):
        raise UnfoldError("detectors is no dictionary; pass {label: detector or function}.")
    with _composed("evaluate", overrides, channels) as config:
        return evaluated(config, detectors or {})


def _check_main_guard() -> None:
    """Each process that DDP starts imports the script first. Let one try that, and nothing else."""
    process = multiprocessing.get_context("spawn").Process()
    os.environ[TRYING_THE_GUARD] = "1"
    try:
        process.start()
    finally:
        del os.environ[TRYING_THE_GUARD]
    process.join()
    if process.exitcode == UNGUARDED:
        raise UnfoldError(
            "Each process of trainer=ddp imports this script, which would call unfold.train again; "
            'put the call under `if __name__ == "__main__":`.'
        )


@contextmanager
def _composed(name: str, overrides: Sequence[str], channels: Any) -> Iterator[DictConfig]:
    """Give the run its config, and keep it apart from the state of the program around it."""
    if not all(isinstance(text, str) for text in overrides):
        raise UnfoldError('Pass each override as a string of its own, such as "seed=1".')
    if channels is not None and any(text.startswith(("data=", "data.path=")) for text in overrides):
        raise UnfoldError("Both channels and data name the channels; leave out one.")
    texts = [*([] if channels is None else _as_file(channels)), *overrides]
    with (
        torch.random.fork_rng(),
        torch.enable_grad(),
        own_precision(),
        stopping_on_signals(),
        composed(name, texts) as config,
    ):
        yield config


def _as_file(channels: Any) -> list[str]:
    """Keep the array in the cache, so that the run can be resumed and repeated like any other."""
    h = as_tensor("channels", channels)
    if not h.is_complex() or h.ndim not in (3, 4):
        raise UnfoldError(
            f"channels is {h.dtype} of {list(h.shape)}; pass a complex [drops, N, K] or "
            "[drops, matrices, N, K]."
        )
    content = io.BytesIO()
    np.save(content, h.numpy(force=True))
    path = default_root() / f"array-{hashlib.sha256(content.getbuffer()).hexdigest()[:8]}.npy"
    if not path.exists() or path.read_bytes() != content.getbuffer():
        write_atomically(path, content.getvalue())
    axes = "drop,antenna,user" if h.ndim == 3 else "drop,sample,antenna,user"
    return ["data=file", f"data.path={path}", f"data.axes=[{axes}]"]
