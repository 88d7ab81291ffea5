"""Where a sweep keeps its own files. Its jobs go wherever Hydra's config puts them."""

import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep
from omegaconf import DictConfig, open_dict

from unfold.runs import claim
from unfold.runs.origin import Origin, template_of
from unfold.runs.overrides import key_of
from unfold.runs.sweep import BATCH, FILE, Sweep, batch_folders

RECORDS = (FILE, "multirun.yaml", claim.ORIGIN)
OF_OTHER_WORK = (*RECORDS, "config.yaml", "summary.csv", "results.tex")


@dataclass(frozen=True)
class SweepPlace:
    """The jobs that Hydra puts below `asked` go below `root`. The sweep's files go in `folder`.

    `folder` is `root` itself, or a BATCH in it if other work has files of the same names there.
    A `root` that is not `named` gets a number instead.
    """

    asked: Path
    root: Path
    folder: Path
    is_new: bool
    named: bool = True

    @classmethod
    def of(
        cls, loader: ConfigLoader, config: DictConfig, origin: Origin, resumed: Sweep | None
    ) -> Self:
        """Return the place of a sweep that is resumed, restarted, asked for again, or new."""
        params = config.hydra.sweeper.get("params") or {}
        texts = [*(f"{key}={x}" for key, x in params.items()), *origin.overrides]
        template = template_of(config, "hydra.sweep.dir")
        # Reading these fixes the time for all jobs. Release 0.5 stored the overrides filled in.
        lines, _ = (origin.overrides, list(config.hydra.overrides.task)), config.hydra.sweep.dir
        ends = {job_folder(loader, config, end_of_sweep(texts, n), 0)[1] for n in (0, -1)}
        asked = Path(os.path.commonpath(ends)) if len(ends) > 1 else next(iter(ends))
        if earlier := resumed.folder if resumed else origin.earlier_folder(template):
            is_batch = earlier.name.partition("+")[0] == BATCH != asked.name
            return cls(asked, earlier.parent if is_batch else earlier, earlier, is_new=False)
        given = map(key_of, [*origin.overrides, *config.hydra.overrides.hydra])
        if not {"run_dir", "hydra.sweep.dir"} & set(given) and len(ends) == 1:
            return cls(asked, asked, asked, is_new=True, named=False)
        is_shared = len(ends) > 1 and not claim.is_free(asked)  # It may be the working folder.
        for folder in itertools.chain([asked], batch_folders(asked)):
            before = Origin.read(folder) if (folder / FILE).exists() else None
            is_same = before and before.command == origin.command
            if before and is_same and any(is_same_line(before.overrides, x) for x in lines):
                return cls(asked, asked, folder, is_new=False)
            if _has_room(folder) and not (is_shared and folder == asked):
                break
        return cls(asked, asked, folder, is_new=True)

    @contextmanager
    def claimed(self) -> Iterator[Self]:
        """Lock the folder, and give the place as it then is."""
        how = {"new": self.is_new, "renumber": not self.named}
        with claim.claimed(self.folder, **how, has_room=_has_room) as folder:
            yield self if self.named else replace(self, root=folder, folder=folder)

    def of_job(
        self, loader: ConfigLoader, config: DictConfig, overrides: list[str], number: int
    ) -> tuple[DictConfig, str]:
        """Return a job's config, and its folder as seen from the sweep's."""
        own, parent = job_folder(loader, config, overrides, number)
        below = os.path.relpath(parent / str(own.hydra.sweep.subdir), self.asked)
        return own, os.path.relpath(self.root / below, self.folder)


def job_folder(
    loader: ConfigLoader, config: DictConfig, overrides: list[str], number: int
) -> tuple[DictConfig, Path]:
    """Return a job's config as Hydra composes it, and the folder in which its own lies."""
    own = loader.load_sweep_config(config, overrides)
    with open_dict(own):
        own.hydra.job.id = own.hydra.job.num = number
    return own, Path(str(own.hydra.sweep.dir)).expanduser()


def end_of_sweep(overrides: Sequence[str], end: int) -> list[str]:
    """Return the overrides with the first or the last value of each that is swept."""
    single = {}
    for text, each in zip(
        overrides, OverridesParser.create().parse_overrides(list(overrides)), strict=True
    ):
        if each.is_sweep_override():
            sweep = each.value()
            is_interval = isinstance(sweep, IntervalSweep)
            values = [sweep.start, sweep.end] if is_interval else [*each.sweep_string_iterator()]  # type: ignore[union-attr]
            text = f"{each.get_key_element()}={values[end]}"
        single[each.get_key_element()] = text
    return list(single.values())


def is_same_line(one: Sequence[str], other: Sequence[str]) -> bool:
    """Tell whether two lists of overrides ask for the same, however they spell its folder."""
    first, second = ([x for x in line if key_of(x) != "run_dir"] for line in (one, other))
    return first == second


def _has_room(folder: Path) -> bool:
    return not any((folder / name).exists() for name in OF_OTHER_WORK)
