"""A sweep as one piece of work: its folder, the command that resumes it, and its end."""

import os
import shlex
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from omegaconf import DictConfig, OmegaConf, open_dict

from unfold.cli.sweep_job import run_job
from unfold.cli.sweep_launcher import SweepLauncher, is_same_line
from unfold.errors import UnfoldError
from unfold.process_group import ProcessGroup
from unfold.processes import is_restarted
from unfold.runs import claim
from unfold.runs.folder import command, tool
from unfold.runs.origin import Origin, template_of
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


@contextmanager
def sweeps_as_units(
    name: str, task: Callable[[DictConfig], Any], arguments: Sequence[str], resumed: Sweep | None
) -> Iterator[None]:
    """If Hydra starts a sweep in here, by a flag or by its config, make it one that can go on."""
    plugins = Plugins.instance()
    new_sweeper, new_launcher = plugins.instantiate_sweeper, plugins.instantiate_launcher

    def sweeper(*, hydra_context: Any, task_function: Any, config: DictConfig) -> Any:
        group = ProcessGroup.launched().if_same(arguments)
        _check_sweeper(name, config, group)
        sweep = group.from_first(
            lambda: stack.enter_context(_held(name, list(arguments), config, resumed))
        )
        with open_dict(config):  # each job's config is composed again, from these overrides
            config.hydra.sweep.dir = str(sweep.folder)
            config.hydra.overrides.hydra.append(f"hydra.sweep.dir={quoted(str(sweep.folder))}")

        def launcher(**setting: Any) -> SweepLauncher:
            trusting = resumed is not None or is_restarted()
            ours = SweepLauncher(new_launcher(**setting), sweep, group, trusting=trusting)
            ours.setup(**setting)
            return ours

        with patch.object(plugins, "instantiate_launcher", launcher):
            job = partial(run_job, task, group)
            return new_sweeper(hydra_context=hydra_context, task_function=job, config=config)

    with ExitStack() as stack, patch.object(plugins, "instantiate_sweeper", sweeper):
        yield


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
    if OmegaConf.select(sweeper, "sampler.seed", default=0) is None and not sweeper.get("storage"):
        sweeper.sampler.seed = 0


@contextmanager
def _held(
    name: str, arguments: list[str], config: DictConfig, resumed: Sweep | None
) -> Iterator[Sweep]:
    """Hold the sweep's folder while it runs, and end with its table."""
    origin = Origin(name, list(config.hydra.overrides.task))
    folder, named = (resumed.folder, True) if resumed else _chosen_folder(config, origin)
    earlier = resumed or (Sweep.read(folder) if named else None)
    if earlier and not resumed:
        before = Origin.read(folder)
        if (
            not before
            or before.command != name
            or not is_same_line(before.overrides, origin.overrides)
        ):
            raise claim.in_use(folder, "it holds another sweep")
        print(f"{folder} holds this sweep, which goes on there.", flush=True)
    with claim.claimed(folder, new=not earlier, renumber=not named) as folder:
        sweep = Sweep(folder, name, arguments, str(Path.cwd()), earlier.jobs if earlier else [])
        if Origin.read(folder) is None or not earlier:
            origin.write(folder)
        sweep.write()
        try:
            yield sweep
        except BaseException as error:
            if not sweep.jobs:
                if not earlier:
                    shutil.rmtree(folder, ignore_errors=True)
                raise
            # Optuna raises a ValueError when it has no best job, and the table tells why.
            if type(error) is not ValueError or not all(map(sweep.error, sweep.jobs)):
                say_how_to_go_on(name, folder)
                raise
        _report(sweep)


def _chosen_folder(config: DictConfig, origin: Origin) -> tuple[Path, bool]:
    """Return the folder, and whether the same command arrives at it again."""
    given = map(key_of, [*config.hydra.overrides.task, *config.hydra.overrides.hydra])
    if earlier := origin.earlier_folder(template_of(config)):
        return earlier, True
    folder = Path(str(config.hydra.sweep.dir)).expanduser()
    return folder, bool({"run_dir", "hydra.sweep.dir"} & set(given))


def _report(sweep: Sweep) -> None:
    print(f"\nThe sweep in {sweep.folder}, by job:\n\n{sweep_table(sweep.folder)}", flush=True)
    keys = [f"{key}={x}" for key, x in write_summary(sweep).items()]
    print(f"\nThese rows are in {sweep.folder / 'summary.csv'}.")
    if (sweep.folder / "results.tex").exists():
        drawing = command("evaluate", f"redraw={sweep.folder}", *keys, "style=ieee")
        print(f"results.tex has them for LaTeX. For a paper's figures: {drawing}")
    if (logs := sweep.folder / "tensorboard").is_dir():
        print(f"To compare them: {shlex.join([tool('tensorboard'), '--logdir', str(logs)])}")
    if missing := [job for job in sweep.jobs if not sweep.results(job)]:
        raise UnfoldError(
            f"{len(missing)} of {len(sweep.jobs)} jobs gave no results; the table says why. "
            f"To try them again: {command(sweep.command, f'resume={sweep.folder}')}"
        )
