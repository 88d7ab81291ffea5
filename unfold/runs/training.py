"""A training run: check its keys, train, export the schedule, and compare it on test drops."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from omegaconf import DictConfig
from pydantic import BeforeValidator, Field

from unfold.channels.source import title_of
from unfold.constellation import Constellation
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError, warn
from unfold.evaluation.report import Report
from unfold.evaluation.settings import MonteCarlo, listed
from unfold.export.reading import build
from unfold.export.writing import write_schedule
from unfold.processes import is_first, launched_machines, launched_outside
from unfold.runs import closing, model, snr
from unfold.runs import folder as folders
from unfold.runs.config import (
    Config,
    channel_source,
    checked,
    named_source,
    provenance,
)
from unfold.runs.overrides import check_experiment, overrides, resolved
from unfold.runs.stages import check_stages
from unfold.settings import Seed, Settings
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
    init: str | None = None
    imports: Annotated[list[str], BeforeValidator(listed)] = Field(default_factory=list)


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
    config, start = model.settled(config)
    groups = {key: snr.provisional(config[key]) for key in ("training", "test")}
    settings = checked(Train, config | groups)
    source = channel_source(settings.data)
    detector = model.detector_of(settings.model, settings.modulation, settings.seed, start)
    settings.training.check_size(*source.size(), detector.period)
    detector.check_size(*source.size())
    check_stages(config["training"], settings.training, detector)
    settings = checked(Train, config | groups | {"training": snr.provisional(config["training"])})

    from unfold.training import fit  # Lightning is slow to import, so bad input is refused first
    from unfold.training.data import MimoData
    from unfold.training.losses import named_loss
    from unfold.training.module import Unfolding
    from unfold.training.probe import check_same, probe

    named_loss(settings.training.backprop.loss)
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
    about = provenance(config) | {"channels": title_of(source)}
    about |= {"start": dict(start.provenance)} if start else {}
    module = Unfolding(detector, settings.training, about)
    data = MimoData(source, modulation, settings.training, settings.seed, mix)
    texts, backend = list(overrides().values()), settings.model.get("backend", "auto")
    first = probe(detector, data)  # on every process, since it gives lazy layers their shapes
    if not is_first():
        fit.fit(module, data, settings.trainer, folders.chosen_folder(config))
        return None
    untrained = detector.schedule()
    check_same(build(untrained, backend), first, data)  # now, rather than after hours
    with folders.run_folder("train", config) as folder:
        print(f"Training {detector.algorithm}, {detector.layers} layers, in {folder}", flush=True)
        if start and not config["resume"]:
            write_schedule(start, folder / "start.json")
        test_drops = source.open("test")  # a fault in them should show before training, not after
        fit.fit(module, data, settings.trainer, folder, texts)
        schedule = fit.export(data, folder, backend)
        notes = closing.draw(schedule, *fit.history(folder), settings.training, folder)
        compared = {"learned": schedule, "start" if start else "untrained": start or untrained}
        results = closing.compare(
            compared, source, test_drops, settings.test, settings.training, backend, notes, folder
        )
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
