"""A training run: check its keys, train, export the schedule, and compare it on test drops."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from omegaconf import DictConfig

from unfold.channels.source import ChannelSet, Source, caveats_of, title_of
from unfold.constellation import Constellation
from unfold.detectors.apsm.soft.detector import ApsmSoft
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError, warn
from unfold.evaluation.lineup import lineup, usual_rivals
from unfold.evaluation.monte_carlo import measure
from unfold.evaluation.report import Report, run_points
from unfold.evaluation.results import Results
from unfold.evaluation.settings import MonteCarlo
from unfold.export.document import to_document
from unfold.export.reading import build
from unfold.runs import folder as folders
from unfold.runs import snr
from unfold.runs.config import (
    Config,
    channel_source,
    checked,
    named_source,
    provenance,
    target,
)
from unfold.runs.overrides import check_experiment, overrides, resolved
from unfold.settings import Seed, Settings
from unfold.training.processes import is_first, launched_machines, launched_outside
from unfold.training.settings import Machines, Training

if TYPE_CHECKING:
    from unfold.training.data import System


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


@dataclass(frozen=True)
class Run:
    """A finished run: the trained detector, its folder, and the closing table."""

    detector: Unfolded
    folder: Path
    results: Report


def trained(composed: DictConfig) -> Run | None:
    """Run one job. Of the processes of a launcher, only the first returns it."""
    config = resolved(composed)
    check_experiment(Train, config, "evaluate.py")
    config = folders.stored_config(config) if config["resume"] else config
    groups = {key: snr.provisional(config[key]) for key in ("training", "test")}
    settings = checked(Train, config | groups)
    source, detector = channel_source(settings.data), _detector(settings)
    settings.training.check_size(*source.size(), detector.period)
    _check_stages(config["training"], detector)

    from unfold.training import fit  # Lightning is slow to import, so bad input is refused first
    from unfold.training.data import MimoData
    from unfold.training.module import Unfolding

    fit.check_machines(settings.trainer)
    _note_machines(config)
    if launched_outside() and not folders.is_shared(config):
        raise UnfoldError("The processes of torchrun or srun need one folder; pass run_dir.")
    if is_first():
        folders.check_free(config)
    mix, modulation = _mix(settings, detector), detector.constellation.name
    finder, chosen = snr.Finder(source, modulation), "test.snr_db" in overrides()
    training, test = config["training"], config["test"]
    coded, chosen = settings.training.by_information, chosen or bool(config["resume"])
    training["snr_db"] = finder.training("training.snr_db", training["snr_db"], coded=coded)
    test["snr_db"] = finder.test("test.snr_db", test["snr_db"], chosen=chosen, most=3, coded=coded)
    if coded:
        test["detail_vectors"] = test["max_vectors"]  # all vectors give the information
    settings = checked(Train, config)
    module = Unfolding(
        detector, settings.training, provenance(config) | {"channels": title_of(source)}
    )
    data = MimoData(source, modulation, settings.training, settings.seed, mix)
    if not is_first():
        fit.fit(module, data, settings.trainer, folders.chosen_folder(config))
        return None
    with folders.run_folder("train", config) as folder:
        print(f"Training {detector.algorithm}, {detector.layers} layers, in {folder}", flush=True)
        test_drops = source.open("test")  # a fault in them should show before training, not after
        fit.fit(module, data, settings.trainer, folder)
        backend = settings.model.get("backend", "auto")
        schedule = fit.export(data, folder, backend)
        results = _test(schedule, detector, source, test_drops, settings, folder)
    return Run(build(schedule, backend), folder, Report(results, folder))


def _note_machines(config: Config) -> None:
    """Store a launcher's processes, so that a resumed run has as many, and with them its batch."""
    if not launched_outside():
        return
    machines, trainer = launched_machines(), config["trainer"]
    now, before = math.prod(machines.values()), trainer["devices"] * trainer["num_nodes"]
    if config["resume"] and now != before and is_first():
        warn(
            f"The run's config has {before} processes and this launch {now}, which changes the "
            f"batch; to go on unchanged, start {before}."
        )
    trainer |= machines


def _check_stages(training: Config, detector: Unfolded) -> None:
    """The soft APSM learns from its LLRs alone, and the other models from their estimates."""
    if (training["backprop"]["loss"] == "bce") != isinstance(detector, ApsmSoft):
        loss = "bce" if isinstance(detector, ApsmSoft) else "log_mse"
        raise UnfoldError(f"{detector.algorithm} needs training.backprop.loss={loss}.")
    if isinstance(detector, ApsmSoft) and training["smoothed"]["steps"]:
        print("Leaving out the smoothed stage, which counts symbol errors and cannot train LLRs.")
        training["smoothed"]["steps"] = 0


def _mix(settings: Train, detector: Unfolded) -> "list[System]":
    from unfold.training.data import System

    systems = []
    for n, entry in enumerate(settings.training.mix):
        source = named_source(entry.data, entry.changes)
        constellation = Constellation(entry.modulation or settings.modulation)
        if constellation != detector.constellation and not detector.any_modulation:
            raise UnfoldError(
                f"{detector.algorithm} learns one modulation, but the mix has "
                f"{constellation.name}; "
                "use model=apsm_soft, model=apsm_search or mix=rayleigh."
            )
        settings.training.check_size(*source.size(), detector.period)
        low, high = snr.Finder(source, constellation.name).training(
            f"training.mix.{n}.snr_db", entry.snr_db, coded=settings.training.by_information
        )
        systems.append(System(source, constellation, (low, high)))
    return systems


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
    schedule: Schedule,
    model: Unfolded,
    source: Source,
    drops: ChannelSet,
    settings: Train,
    folder: Path,
) -> Results:
    schedules, test = {"learned": schedule}, settings.test
    names = [*usual_rivals(schedules), "ep", "kbest"]
    if settings.training.by_information:
        schedules["untrained"], names = model.at_start().schedule(), ["lmmse", "ep"]
    detectors = lineup(schedules, names, schedule.modulation, settings.model.get("backend", "auto"))
    about = {
        "title": f"{title_of(source)}, {schedule.modulation}, test drops",
        "notes": caveats_of(source),
    }
    results = Results([], {"learned": to_document(schedule)}, {**schedule.provenance, **about})
    run_points(results, test.snr_db, partial(measure, detectors, source, drops, test), folder)
    return results
