"""Start a Hydra program: one job, or a sweep of them."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_automatic_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.types import RunMode
from omegaconf import DictConfig

from unfold.cli.messages import as_a_command, short_errors
from unfold.cli.sweeping import MULTIRUN, resumed_sweep, run_sweep
from unfold.errors import UnfoldError
from unfold.resources import resource_folder
from unfold.runs.overrides import tidied


def launch(name: str, task: Callable[[DictConfig], Any]) -> None:
    """Run `task` on conf/`name`.yaml and the command line."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # let exceptions through, to be reported here
    with short_errors(), as_a_command():
        given = sys.argv[1:]
        resumed = resumed_sweep(name, given)
        is_sweep = resumed is not None or bool({*MULTIRUN, "hydra.mode=MULTIRUN"} & set(given))
        arguments = resumed.arguments if resumed else tidied(given, sweep=is_sweep)
        arguments = [text for text in arguments if text not in MULTIRUN]
        flags = get_args_parser().parse_intermixed_args(arguments)
        sys.argv[1:] = [*flags.overrides, *(x for x in arguments if x not in flags.overrides)]
        # Hydra would add a line of its own to the error of a single job.
        conf, single = str(resource_folder("conf")), short_errors()(task)
        main = hydra.main(conf, name, version_base="1.3")(single)
        if not any((flags.help, flags.hydra_help, flags.cfg, flags.info, flags.shell_completion)):
            with _opened(flags.config_path or conf, task, flags) as opened:
                file = flags.config_name or name
                if is_sweep or opened.get_mode(file, flags.overrides) == RunMode.MULTIRUN:
                    return run_sweep(opened, name, file, task, arguments, flags.overrides, resumed)
        return main()  # type: ignore[no-any-return]


@contextmanager
def _opened(conf: str, task: Callable[..., Any], flags: Namespace) -> Iterator[Hydra]:
    """Give the Hydra that `hydra.main` would make, which looks for configs in the same folders."""
    path = create_automatic_config_search_path(task.__code__.co_filename, None, conf)
    if flags.config_dir is not None:
        if not (own := Path(flags.config_dir).absolute()).is_dir():
            raise UnfoldError(f"The config directory {own} does not exist; correct --config-dir.")
        path.prepend("command-line", f"file://{own}", SearchPathQuery(provider="schema"))
    try:
        yield Hydra.create_main_hydra2(task.__module__.rpartition(".")[2], path)
    finally:
        GlobalHydra.instance().clear()
