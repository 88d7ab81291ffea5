"""The Hydra callback that ended a sweep in release 0.4."""

from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from unfold.processes import is_first
from unfold.runs.sweep import FILE
from unfold.runs.sweep_table import sweep_table


class SweepTable(Callback):
    """Prints the table of a sweep, unless one of our commands runs it and does so itself."""

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        if is_first() and not (folder / FILE).exists() and (text := sweep_table(folder)):
            print(f"\nThe sweep in {folder}, by job:\n\n{text}")
