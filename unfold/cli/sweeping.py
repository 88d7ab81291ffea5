"""A sweep as one piece of work: its folder, the command that resumes it, and its end."""

import copy
import os
import shlex
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra._internal.hydra import Hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.errors import ConfigCompositionException
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from unfold.cli.sweep_job import run_job
from unfold.cli.sweep_launcher import SweepLauncher
from unfold.cli.sweep_place import RECORDS, SweepPlace, end_of_sweep
from unfold.errors import UnfoldError
from unfold.process_group import ProcessGroup
from unfold.processes import is_restarted
from unfold.runs import claim
from unfold.runs.folder import command, tool
from unfold.runs.origin import Origin
from unfold.runs.overrides import key_of, quoted, tidied
from unfold.runs.place import say_how_to_go_on
from unfold.runs.sweep import Sweep
from unfold.runs.sweep_table import sweep_table, write_summary

MULTIRUN = ("-m", "--multirun")


def resumed_sweep(name: str, arguments: Sequence[str]) -> Sweep | None:
    """Return the sweep that `resume=` names, with any new settings that Hydra is given."""
    text = next((x for x in tidied(arguments, sweep=False) if key_of(x) == "resume"), None)
    if text is None:
        return None
    folder = Path(str(OverridesParser.create().parse_override(text).value())).expanduser()
    if (folder / "config.yaml").exists() or not (sweep := Sweep.read(folder.absolute())):
        return None
    if sweep.command != name:
        raise UnfoldError(f"{folder} is another command's sweep; pass it to {sweep.command}.py.")
    for text in tidied(arguments, sweep=True):
        key = key_of(text)
        if key.startswith(("hydra.", "hydra/launcher")):
            replaced = (f"{key}=", f"{key.replace('/', '.')}.")  # a new launcher has other keys
            kept = [x for x in sweep.arguments if not x.lstrip("+").startswith(replaced)]
            sweep.arguments = [*kept, text]
        elif key not in ("resume", *MULTIRUN) and text not in sweep.arguments:
            raise UnfoldError(f"{text} differs from the sweep in {folder}; pass resume alone.")
    if Path(sweep.working_folder).is_dir():  # its arguments may hold relative paths
        os.chdir(sweep.working_folder)
    return sweep


def run_sweep(
    hydra: Hydra,
    name: str,
    file: str,
    task: Callable[[DictConfig], Any],
    arguments: list[str],
    overrides: list[str],
    resumed: Sweep | None,
) -> None:
    """Do what `Hydra.multirun` does with the config `file`, as work that can stop and go on."""
    config = _composed(hydra, file, overrides)
    group = ProcessGroup.launched().if_same(arguments)
    _check_sweeper(name, config, group)
    with ExitStack() as stack:
        sweep, origin, place = group.from_first(
            lambda: stack.enter_context(_held(hydra, name, arguments, config, resumed))
        )
        asked = copy.deepcopy(config)
        with open_dict(config):  # Each job's config is composed again, from these overrides.
            config.hydra.sweep.dir = str(sweep.folder)
            config.hydra.overrides.hydra.append(f"hydra.sweep.dir={quoted(str(sweep.folder))}")
        (callbacks := Callbacks(config)).on_multirun_start(config=config, config_name=file)
        context, job = HydraContext(hydra.config_loader, callbacks), partial(run_job, task, group)
        sweeper = Plugins.instance().instantiate_sweeper(
            hydra_context=context, task_function=job, config=config
        )

        # Optuna's sweeper, like most others, wraps the one that holds the launcher.
        holder: Any = getattr(sweeper, "sweeper", sweeper)
        trusting = resumed is not None or is_restarted()
        ours = SweepLauncher(holder.launcher, sweep, group, trusting=trusting, place=place)
        ours.setup(hydra_context=context, task_function=job, config=asked)
        holder.launcher = ours
        sweeper.sweep(origin.overrides)
        callbacks.on_multirun_end(config=config, config_name=file)


def _composed(hydra: Hydra, file: str, overrides: list[str]) -> DictConfig:
    """Return the sweep's own config, in which Hydra leaves each swept key at its default."""
    overrides = [*overrides, "hydra.mode=MULTIRUN"]
    try:
        return hydra.compose_config(file, overrides, RunMode.MULTIRUN, True)
    except ConfigCompositionException:  # A key may exist only in the options that are swept.
        config = hydra.compose_config(file, end_of_sweep(overrides, 0), RunMode.MULTIRUN, True)
        config.hydra.overrides.task = [x for x in overrides if not key_of(x).startswith("hydra")]
        return config


def _check_sweeper(name: str, config: DictConfig, group: ProcessGroup) -> None:
    """Refuse what cannot work. A search gets a seed, so that resuming it asks for the same jobs."""
    sweeper = config.hydra.sweeper
    if group.size > 1 and "submitit" in config.hydra.launcher._target_:
        raise UnfoldError("submitit starts the processes itself; leave out torchrun or srun.")
    if config.hydra.launcher._target_.endswith(".SlurmLauncher") and not shutil.which("srun"):
        raise UnfoldError("This machine has no Slurm; use hydra/launcher=submitit_local.")
    is_search = not sweeper._target_.endswith(".BasicSweeper")
    if is_search and name == "evaluate" and config.split != "val":
        raise UnfoldError("A search must not choose on test drops; add split=val.")
    is_optuna = sweeper._target_.endswith("OptunaSweeper") and version("optuna").startswith("2.")
    if is_optuna and sweeper.storage and not version("sqlalchemy").startswith("1."):
        raise UnfoldError("Optuna 2 cannot use this SQLAlchemy; run pip install 'sqlalchemy<2'.")
    if OmegaConf.select(sweeper, "sampler.seed", default=0) is None and not sweeper.get("storage"):
        sweeper.sampler.seed = 0


@contextmanager
def _held(
    hydra: Hydra, name: str, arguments: list[str], config: DictConfig, resumed: Sweep | None
) -> Iterator[tuple[Sweep, Origin, SweepPlace]]:
    """Hold the sweep's folder while it runs, and end with its table."""
    given: Any = OmegaConf.to_container(config.hydra.overrides)
    origin = Origin(name, given["task"])
    place = SweepPlace.of(hydra.config_loader, config, origin, resumed)
    with place.claimed() as place:
        earlier = resumed or (None if place.is_new else Sweep.read(place.folder))
        if earlier and not resumed:
            print(f"{place.folder} holds this sweep, which goes on there.", flush=True)
        sweep = Sweep(
            place.folder, name, arguments, str(Path.cwd()), earlier.jobs if earlier else []
        )
        before = set(place.folder.iterdir()) - {place.folder / claim.LOCK}
        if Origin.read(place.folder) is None or not earlier:
            origin.write(place.folder)
        sweep.write()
        try:
            yield sweep, origin, place
        except BaseException:
            if sweep.jobs:
                say_how_to_go_on(name, place.folder)
            elif not earlier:
                _remove_all_but(before, place.folder)
            raise
        is_quiet = any(x.startswith("~hydra.callbacks") for x in given["hydra"])
        _report(sweep, with_table=not is_quiet)


def _remove_all_but(kept: set[Path], folder: Path) -> None:
    for path in set(folder.iterdir()) - kept:
        if path.name in (*RECORDS, claim.LOCK):
            path.unlink()
    with suppress(OSError):
        folder.rmdir()


def _report(sweep: Sweep, *, with_table: bool) -> None:
    whole = sweep.whole()
    if with_table:
        print(f"\nThe sweep in {whole.folder}, by job:\n\n{sweep_table(whole.folder)}", flush=True)
    keys = [f"{key}={x}" for key, x in write_summary(whole).items()]
    print(f"\nThese rows are in {whole.folder / 'summary.csv'}.")
    if (whole.folder / "results.tex").exists():
        drawing = command("evaluate", f"redraw={whole.folder}", *keys, "style=ieee")
        print(f"results.tex has them for LaTeX. For a paper's figures: {drawing}")
    if (logs := sweep.folder / "tensorboard").is_dir():
        print(f"To compare them: {shlex.join([tool('tensorboard'), '--logdir', str(logs)])}")
    if missing := [job for job in sweep.jobs if not sweep.results(job)]:
        if len(missing) == len(sweep.jobs):  # A search then has no best job.
            (sweep.folder / "optimization_results.yaml").unlink(missing_ok=True)
        raise UnfoldError(
            f"{len(missing)} of {len(sweep.jobs)} jobs gave no results; the table says why. "
            f"To try them again: {command(sweep.command, f'resume={sweep.folder}')}"
        )
