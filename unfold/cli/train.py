"""unfold-train: train a detector, export its schedule, and compare it on test drops."""

import shlex
from functools import partial
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from unfold.channels.source import ChannelSet, Source
from unfold.cli import run_folder
from unfold.cli.config import (
    channel_source,
    check_experiment,
    checked,
    data_overrides,
    provenance,
    resolved,
    target,
)
from unfold.cli.launch import launch
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError
from unfold.evaluation.settings import MonteCarlo
from unfold.export.document import to_document
from unfold.settings import Seed, Settings
from unfold.training.processes import is_first, launched_outside
from unfold.training.settings import Machines, Training


class Train(Settings):
    """The keys of conf/train.yaml."""

    data: dict[str, Any]
    model: dict[str, Any]
    training: Training
    trainer: Machines
    test: MonteCarlo
    modulation: str
    seed: Seed
    run_dir: str
    resume: str | None


def main() -> None:
    """Run the command."""
    launch("train", train)


def train(composed: DictConfig) -> None:
    """Run one job."""
    config = resolved(composed)
    check_experiment(Train, config, "evaluate.py")
    config = run_folder.stored_config(config) if config["resume"] else config
    settings = checked(Train, config)
    source, detector = channel_source(settings.data), _detector(settings)
    settings.training.check_size(*source.size(), detector.period)

    from unfold.training import fit  # Lightning is slow to import, so bad input is refused first
    from unfold.training.data import MimoData
    from unfold.training.module import Unfolding

    fit.check_machines(settings.trainer)
    module = Unfolding(detector, settings.training, provenance(config))
    data = MimoData(source, settings.modulation, settings.training, settings.seed)
    if launched_outside() and not run_folder.is_shared(config):
        raise UnfoldError("The processes of torchrun or srun need one folder; pass run_dir.")
    if not is_first():
        fit.fit(module, data, settings.trainer, run_folder.chosen_folder(config))
        return
    with run_folder.run_folder("train", config) as folder:
        print(f"Training {detector.algorithm}, {detector.layers} layers, in {folder}", flush=True)
        test_drops = source.open("test")  # a fault in them should show before training, not after
        fit.fit(module, data, settings.trainer, folder)
        schedule = fit.export(data, folder, settings.model.get("backend", "auto"))
        _test(schedule, source, test_drops, settings, folder)
    _print_next(folder, data_overrides(settings.data))


def _detector(settings: Train) -> Unfolded:
    kind, arguments = target(Unfolded, "model", settings.model)  # type: ignore[type-abstract]
    torch.manual_seed(settings.seed)
    try:
        detector = kind(settings.modulation, **arguments)
    except TypeError as error:
        raise UnfoldError(
            f"The model cannot be built ({error}); check its keys with --help."
        ) from None
    if not list(detector.parameters()):
        raise UnfoldError(
            "Every sequence of the model is frozen; set one to learn=knots or learn=layer."
        )
    return detector


def _test(
    schedule: Schedule, source: Source, drops: ChannelSet, settings: Train, folder: Path
) -> None:
    from unfold.evaluation.lineup import lineup, usual_rivals
    from unfold.evaluation.monte_carlo import measure
    from unfold.evaluation.report import run_points
    from unfold.evaluation.results import Results
    from unfold.evaluation.table import table

    schedules, test = {"learned": schedule}, settings.test
    backend = settings.model.get("backend", "auto")
    detectors = lineup(schedules, usual_rivals(schedules), schedule.modulation, backend)
    results = Results([], {"learned": to_document(schedule)}, schedule.provenance)
    run_points(results, test.snr_db, partial(measure, detectors, source, drops, test), folder)
    print(f"\nOn test drops (@n: untrained at n layers; otherwise at 300):\n\n{table(results)}")


def _print_next(folder: Path, data_keys: list[str]) -> None:
    schedule = folder / "schedule.json"
    print(
        f"\nThe schedule is {schedule}. Next:",
        shlex.join([run_folder.tool("tensorboard"), "--logdir", str(folder)]),
        run_folder.command(
            "evaluate", f"schedule={schedule}", *data_keys, "detectors=[apsm_l1,lmmse,ep]"
        ),
        run_folder.command("export", schedule, folder / "schedule.h"),
        sep="\n  ",
    )
