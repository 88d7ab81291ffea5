"""Start a Hydra program: one job, or a sweep of them."""

import os
import sys
from collections.abc import Callable
from typing import Any

import hydra
from omegaconf import DictConfig

from unfold.cli.messages import as_a_command, short_errors
from unfold.cli.sweeping import MULTIRUN, resumed_sweep, sweeps_as_units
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
        sys.argv[1:] = ["--multirun"] * is_sweep + arguments
        with sweeps_as_units(name, task, arguments, resumed):
            # Hydra would add a line of its own to the error of a single job.
            single = short_errors()(task)
            hydra.main(str(resource_folder("conf")), name, version_base="1.3")(single)()
