"""A Lightning trainer for the processes at hand: one, a launcher's, or some that it starts."""

import logging
import multiprocessing
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from torch.multiprocessing.spawn import ProcessExitedException, ProcessRaisedException

from unfold.errors import UnfoldError
from unfold.imports import instantiated, working_folder_on_path
from unfold.process_group import STOPPED, ProcessGroup
from unfold.processes import Launch, launch
from unfold.training.checkpoints import AtomicCheckpoints
from unfold.training.settings import Machines
from unfold.training.signals import NoSignals, StopBetweenBatches

LIGHTNING_LOGS = [
    logging.getLogger(f"lightning.{name}")
    for name in ("pytorch", "fabric", "pytorch.callbacks", "pytorch.profilers")
]


def _hush() -> None:
    for log in LIGHTNING_LOGS:
        # What a user's callback or profiler has to say is still shown.
        log.setLevel(logging.WARNING if log.name.count(".") == 1 else logging.INFO)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    warnings.filterwarnings("ignore", message=".*LeafSpec.*")  # Lightning's use of torch's pytrees


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Lightning's tips, and afterwards undo that and what it put in the environment."""
    levels, environment = [log.level for log in LIGHTNING_LOGS], dict(os.environ)
    deterministic = torch.are_deterministic_algorithms_enabled()
    try:
        with warnings.catch_warnings():
            _hush()
            yield
    finally:
        for log, level in zip(LIGHTNING_LOGS, levels, strict=True):
            log.setLevel(level)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
        if torch.are_deterministic_algorithms_enabled() != deterministic:
            torch.use_deterministic_algorithms(deterministic)


def check_machines(machines: Machines, group: ProcessGroup | None = None) -> None:
    """Refuse machines that are not there, before any slow work."""
    group = group or ProcessGroup.launched()
    if machines.num_nodes > 1 and group.size == 1:
        raise UnfoldError(
            f"Several nodes need Slurm or torchrun; start {machines.devices} processes on each of "
            f"{machines.num_nodes}, or for a new run set trainer.num_nodes=1."
        )
    if group.size > 1 and machines.accelerator != "cpu" and (started := launch()):
        devices = started.machines()["devices"]
        if started.size % started.nodes or max(group.gathered(started.local_rank)) >= devices:
            raise UnfoldError("The nodes differ in their processes; use --ntasks-per-node.")
    with _quiet():
        _trainer(machines, group, 1, [])


@contextmanager
def running(
    machines: Machines,
    group: ProcessGroup,
    rounds: int,
    callbacks: Sequence[Callback],
    loggers: Sequence[Logger] = (),
    folder: Path | None = None,
) -> Iterator[Trainer]:
    """Give a trainer for so many rounds. The failure of another process becomes a short error."""
    with _quiet(), working_folder_on_path():  # the processes that it starts inherit the path
        trainer = _trainer(machines, group, rounds, callbacks, loggers, folder)
        callers = set(multiprocessing.active_children())
        try:
            yield trainer
        except ProcessRaisedException as error:
            _, found, message = str(error).strip().rpartition("UnfoldError: ")
            _refuse_a_misfit(str(error).strip().splitlines()[-1])
            if not found and "gloo" not in message:
                raise
            raise UnfoldError(message if found else STOPPED) from None
        except ProcessExitedException as error:
            raise UnfoldError(f"Training stopped: {error}.") from None
        except (RuntimeError, MisconfigurationException) as error:
            _refuse_a_misfit(f"{type(error).__name__}: {error}")
            if group.size == 1 or "gloo" not in str(error):
                raise
            raise UnfoldError(STOPPED) from None
        finally:  # a signal to this process alone must not leave the ranks training
            if (ranks := getattr(trainer.strategy.launcher, "procs", None)) is not None:
                for rank in ranks or set(multiprocessing.active_children()) - callers:
                    rank.kill()


def _refuse_a_misfit(error: str) -> None:
    """Shorten Lightning's error for a callback that does not fit, such as one with no metric."""
    kind, _, message = error.partition(": ")
    if kind.endswith("MisconfigurationException") or message.startswith("Early stopping"):
        raise UnfoldError(" ".join(message.split())) from None


class _Launched(LightningEnvironment):
    """Tells Lightning of a launcher's processes, so that it does not guess from the variables."""

    def __init__(self, started: Launch, *, on_cpu: bool) -> None:
        super().__init__()
        self.started, self.on_cpu = started, on_cpu

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        """Lightning takes all nodes to have as many processes. On CPUs, any numbering serves."""
        even = self.started.rank % self.started.machines()["devices"]
        return even if self.on_cpu else self.started.local_rank

    def node_rank(self) -> int:
        return self.started.rank // self.started.machines()["devices"]

    def global_rank(self) -> int:
        return self.started.rank

    def world_size(self) -> int:
        return self.started.size


class _ShareThreads(Callback):
    """Gives each process that DDP starts its share of the parent's threads."""

    def __init__(self, processes: int) -> None:
        self.threads = max(1, torch.get_num_threads() // processes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        _hush()  # this is the first code to run in such a process
        vars(self).update(state)

    def setup(self, *_: Any, **__: Any) -> None:
        torch.set_num_threads(self.threads)


def _trainer(
    machines: Machines,
    group: ProcessGroup,
    rounds: int,
    callbacks: Sequence[Callback],
    loggers: Sequence[Logger] = (),
    folder: Path | None = None,
) -> Trainer:
    keys: dict[str, Any] = {
        "log_every_n_steps": 1,
        "enable_model_summary": False,
    } | machines.passed_on()
    keys["enable_progress_bar"] = any(isinstance(each, ProgressBar) for each in callbacks)
    if isinstance(keys.get("profiler"), dict):
        keys["profiler"] = instantiated("trainer.profiler", keys["profiler"])
    callbacks = [StopBetweenBatches(), *callbacks]
    environment = LightningEnvironment()
    if group.size > 1 and (started := launch()):
        strategy, environment = "ddp", _Launched(started, on_cpu=machines.accelerator == "cpu")
        machines = machines.model_copy(update=started.machines())
    else:
        # Plain "ddp" would run the command line again in each process, and with it a whole sweep.
        strategy = "ddp_spawn" if machines.devices > 1 else "auto"
        callbacks.append(_ShareThreads(machines.devices))
        for name in ("MASTER_ADDR", "MASTER_PORT", "NODE_RANK", "GROUP_RANK"):
            os.environ.pop(name, None)  # they belong to a launcher whose processes these are not
        os.environ.pop("TORCHELASTIC_USE_AGENT_STORE", None)
    try:
        trainer = Trainer(
            accelerator=machines.accelerator,
            devices=machines.devices,
            num_nodes=machines.num_nodes,
            strategy=strategy,
            max_epochs=rounds,
            callbacks=callbacks,
            plugins=[AtomicCheckpoints(), environment],
            # Under Slurm, Lightning would load any hpc_ckpt_*.ckpt from the working folder.
            default_root_dir=folder or os.devnull,
            logger=list(loggers) or False,
            enable_checkpointing=any(isinstance(each, Checkpoint) for each in callbacks),
            inference_mode=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
            **keys,
        )
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        others = machines.model_extra or folder
        remedy = "Correct the trainer's keys or its callbacks" if others else "Use trainer=cpu"
        raise UnfoldError(f"{str(error).splitlines()[0].rstrip('.')}. {remedy}.") from None
    trainer._signal_connector = NoSignals(trainer)
    return trainer
