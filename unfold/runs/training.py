"""A training run: check its keys, train, export the schedule, and compare it on test drops."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from omegaconf import DictConfig
from pydantic import BeforeValidator, Field
from torch.nn.parameter import is_lazy

from unfold.channels.source import ChannelSet, Source, caveats_of, title_of
from unfold.constellation import Constellation
from unfold.detectors.apsm.soft.detector import ApsmSoft
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError, warn
from unfold.evaluation import figures
from unfold.evaluation.campaign import Campaign
from unfold.evaluation.lineup import lineup, usual_rivals
from unfold.evaluation.monte_carlo import UncodedLink
from unfold.evaluation.report import Report, save
from unfold.evaluation.results import Results
from unfold.evaluation.settings import MonteCarlo, listed
from unfold.evaluation.team import Team
from unfold.export.document import to_document
from unfold.export.reading import build, read_schedule
from unfold.export.writing import write_schedule
from unfold.imports import imported
from unfold.processes import is_first, launched_machines, launched_outside
from unfold.runs import folder as folders
from unfold.runs import model, snr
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
from unfold.training.learning_curve import learning_curve
from unfold.training.optimizers import check_optimizer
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
    config, start = _with_model(config)
    groups = {key: snr.provisional(config[key]) for key in ("training", "test")}
    settings = checked(Train, config | groups)
    source = channel_source(settings.data)
    detector = model.detector_of(settings.model, settings.modulation, settings.seed, start)
    settings.training.check_size(*source.size(), detector.period)
    detector.check_size(*source.size())
    _check_stages(config["training"], settings.training, detector)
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
        notes = _draw(schedule, *fit.history(folder), settings.training, folder)
        compared = {"learned": schedule, "start" if start else "untrained": start or untrained}
        results = _test(compared, source, test_drops, settings, notes, folder)
    return Run(build(schedule, backend), folder, Report(results, folder))


def _with_model(config: Config) -> tuple[Config, Schedule | None]:
    """Return the config to run, and the schedule to start from if there is one."""
    if config["resume"]:
        config = folders.stored_config(config)
    for name in listed(config["imports"]):
        imported(name)
    if config["resume"]:
        if config["init"]:
            target(Unfolded, "model", config["model"])  # type: ignore[type-abstract]
        path = Path(config["resume"]) / "start.json"
        return config, read_schedule(path) if config["init"] else None
    config, start = model.with_start(config) if config["init"] else (config, None)
    if "data.train_drops" in overrides() and "training.generated_drops" not in overrides():
        config["training"]["generated_drops"] = None
    return model.with_own_depth(config), start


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


def _check_stages(training: Config, settings: Training, detector: Unfolded) -> None:
    """Refuse a stage that cannot run, and leave out the smoothed one where it cannot help."""
    for name, stage in settings.stages.items():
        check_optimizer(name, stage)
    if soft := isinstance(detector, ApsmSoft):
        if settings.backprop.loss in ("mse", "log_mse"):
            raise UnfoldError(f"{detector.algorithm} needs training.backprop.loss=bce.")
        if settings.judge == "auto" and not settings.by_information:
            training["judge"] = "information"
    if not settings.smoothed.steps:
        return
    own = detector.layer_parameters()
    weights = sum(
        x.numel()
        for name, x in detector.named_parameters()
        if name not in own and not is_lazy(x) and x.requires_grad
    )
    if soft or (settings.by_information and settings.backprop.steps):
        print("Leaving out the smoothed stage, which counts symbol errors and cannot train LLRs.")
        training["smoothed"]["steps"] = 0
    elif not own and not settings.backprop.steps:
        raise UnfoldError(
            f"The smoothed stage cannot train the weights of {detector.algorithm}; "
            "use training=backprop."
        )
    elif not own:
        print("Leaving out the smoothed stage, which cannot train the weights of a network.")
        training["smoothed"]["steps"] = 0
    elif weights:
        print(f"The smoothed stage trains the sequences, and leaves {weights:,} weights alone.")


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


def _draw(
    schedule: Schedule, history: list[Config], best: int, settings: Training, folder: Path
) -> list[str]:
    """Write the plots, and return what the closing table must say of the training."""
    if history:
        curve = learning_curve(history, best, settings.by_information)
        save(curve, folder / "learning_curve.png")
    if schedule.values:
        save(figures.schedules({"learned": to_document(schedule)}), folder / "schedules.png")
    if best:
        return []
    return ["No step improved on the start, which was kept; try a lower training.backprop.lr."]


def _test(
    schedules: dict[str, Schedule],
    source: Source,
    drops: ChannelSet,
    settings: Train,
    notes: list[str],
    folder: Path,
) -> Results:
    schedule, test = schedules["learned"], settings.test
    names = [*usual_rivals({"learned": schedule}), "ep", "kbest"]
    if settings.training.by_information:
        names = ["lmmse", "ep"]
    elif schedule.weights is None:  # the paper's detector stands for the untrained one
        schedules.pop("untrained", None)
    detectors = lineup(schedules, names, schedule.modulation, settings.model.get("backend", "auto"))
    about = {
        "title": f"{title_of(source)}, {schedule.modulation}, test drops",
        "notes": notes + caveats_of(source),
    }
    results = Results([], {"learned": to_document(schedule)}, {**schedule.provenance, **about})
    link = UncodedLink(detectors, source, drops, test)
    Campaign(link, results, folder, Team()).run(test.snr_db)
    return results
