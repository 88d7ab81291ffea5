"""Check the keys of a training run, and settle all that it will do."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from omegaconf import DictConfig
from pydantic import BeforeValidator, Field

from unfold.channels.source import title_of
from unfold.constellation import Constellation
from unfold.detectors.guided.detector import FEW_USERS
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError, warn
from unfold.evaluation.settings import MonteCarlo, listed
from unfold.evaluation.styles import Style
from unfold.imports import imported
from unfold.process_group import ProcessGroup
from unfold.processes import launch
from unfold.runs import model, snr, tuned_rival
from unfold.runs.config import Config, changed, channel_source, checked, named_source, provenance
from unfold.runs.identity import Identity, digests_of, identity_of
from unfold.runs.origin import code_of, template_of
from unfold.runs.overrides import check_keys_of_experiment, resolved
from unfold.runs.place import Place
from unfold.runs.request import Request
from unfold.runs.stages import stage_changes
from unfold.settings import Seed, Settings, flattened
from unfold.training.settings import Machines, Training

if TYPE_CHECKING:
    from unfold.training.data import MimoData, System


class Train(Settings):
    """The keys of conf/train.yaml."""

    data: dict[str, Any]
    model: dict[str, Any]
    training: Training
    trainer: Machines
    seed: Seed  # It comes before `test`, which repeats it, so that an error names this key.
    test: MonteCarlo
    modulation: str = Field(coerce_numbers_to_str=True)
    run_dir: str
    resume: str | None
    init: str | None = None
    imports: Annotated[list[str], BeforeValidator(listed)] = Field(default_factory=list)
    style: Style = "default"
    callbacks: dict[str, Any] = Field(default_factory=dict)
    logger: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True)
class TrainingPlan:
    """`config` is `settings` as it is stored. `new_detector` gives the same one in any process.

    `rival` is `apsm_l1_tuned`, if the start has already needed its search.
    """

    config: Config
    settings: Train
    place: Place
    identity: Identity
    provenance: Config
    start: Schedule | None
    new_detector: Callable[[], Unfolded]
    data: "MimoData"
    backend: str
    group: ProcessGroup
    rival: Schedule | None = None


def resolve(composed: DictConfig, request: Request | None = None) -> TrainingPlan:
    """Return the plan, once all that can fail has been tried. It writes nothing but caches."""
    request, asked = request or Request.running(composed), resolved(composed)
    experiment = request.choices.get("experiment")
    check_keys_of_experiment(Train, asked, "evaluate.py", experiment, request.typed)
    group = ProcessGroup.launched().if_same(asked | {"run_dir": None})
    config, start = model.settled(asked, request)
    groups = {key: snr.provisional(config[key]) for key in ("training", "test")}
    settings = checked(Train, config | groups)
    place = group.from_first(lambda: Place.of("train", config, template_of(composed), request))
    source, new_detector = channel_source(settings.data), partial(_detector, settings, start)
    detector = new_detector()
    settings.training.check_size(*source.size(), detector.period)
    detector.check_size(*source.size())
    settings.trainer.passed_on()
    changes = stage_changes(settings.training, detector) | _launched(settings, group)
    settings = changed(settings, changes)

    # Lightning is slow to import, so bad input has been refused first.
    from unfold.runs.rehearsal import rehearse
    from unfold.training.callbacks import Attached
    from unfold.training.data import MimoData
    from unfold.training.losses import named_loss
    from unfold.training.trainer import check_machines

    named_loss(settings.training.backprop.loss)
    check_machines(settings.trainer, group)
    Attached.of_config(settings.callbacks, {}, place.folder)  # A logger may write when it is built.
    group.from_first(lambda: place.check_channels(config))
    mix, modulation = _mix(settings, detector), detector.constellation.name
    changes |= _snrs(config, settings, snr.Finder(source, modulation), place.given)
    config, settings = changed(config, changes), changed(settings, changes)
    data = MimoData(source, modulation, settings.training, settings.seed, mix)
    if detector.reads_paths and settings.training.backprop.steps > 1:
        _warn_of_few_users(max(system.source.size()[1] for system in data.systems))

    # A run that starts from the tuned constants stores them as its own keys.
    rival = None
    if tuned_rival.is_start(config) and not place.resumed:
        rival = group.from_first(lambda: tuned_rival.of_training(place, detector, data))
        changes = tuned_rival.starting_values(rival)
        config, settings = changed(config, changes), changed(settings, changes)
        new_detector = partial(_detector, settings, start)

    # Work out the identity, which tells this run from others.
    about: Config = provenance(config) | {"channels": title_of(source), "size": list(source.size())}
    digests = digests_of(source, {"start": start} if start else {})
    digests |= {f"mix entry {n}": x.source.channel_digest() for n, x in enumerate(mix)}
    identity = identity_of(about["config"], modulation, ("seed", "model", "training"), digests)
    about |= {"channels_sha256": digest} if (digest := source.channel_digest()) else {}
    about |= {"start": dict(start.provenance)} if start else {}
    place = group.from_first(lambda: place.settled(config, identity, code_of(config)))
    group.from_first(lambda: place.check_same_run(identity, Identity()))
    backend = settings.model.get("backend", "auto")
    plan = TrainingPlan(
        config, settings, place, identity, about, start, new_detector, data, backend, group, rival
    )
    rehearse(detector, plan, request)
    return plan


def _detector(settings: Train, start: Schedule | None) -> Unfolded:
    for name in settings.imports:
        imported(name)
    return model.detector_of(settings.model, settings.modulation, settings.seed, start)


def _warn_of_few_users(users: int) -> None:
    if users <= FEW_USERS:
        gain = (
            "and its readout, so nothing can gain" if users == 2 else "so only its readout can gain"
        )
        warn(
            f"With {users} users the guided search skips its layers, {gain}; "
            "save time with training.backprop.steps=1."
        )


def _snrs(config: Config, settings: Train, finder: snr.Finder, given: Collection[str]) -> Config:
    """Return the SNRs of the training and of the closing table, with numbers for `auto`."""
    asked, coded = flattened(config), settings.training.by_information
    chosen = bool(settings.resume) or "test.snr_db" in given
    changes: Config = {"test.detail_vectors": settings.test.max_vectors} if coded else {}
    if "auto" in str(asked[key := "training.snr_db"]):
        changes[key] = tuple(finder.training(key, asked[key], coded=coded))
    points = finder.test(key := "test.snr_db", asked[key], chosen=chosen, most=3, coded=coded)
    return changes | ({} if points == asked[key] else {key: points})


def _launched(settings: Train, group: ProcessGroup) -> Config:
    """Return a launcher's processes, so that a resumed run has as many, and with them its batch."""
    if group.size == 1 or (started := launch()) is None:
        return {}
    machines, trainer = started.machines(), settings.trainer
    now, before = math.prod(machines.values()), trainer.devices * trainer.num_nodes
    if settings.resume and now != before and not group.rank:
        warn(
            f"The run's config has {before} processes and this launch {now}, which changes the "
            f"batch; to go on unchanged, start {before}."
        )
    return {f"trainer.{key}": count for key, count in machines.items()}


def _mix(settings: Train, detector: Unfolded) -> "list[System]":
    from unfold.training.data import System

    systems = []
    for n, entry in enumerate(settings.training.mix):
        source = named_source(entry.data, entry.changes)
        constellation = Constellation(entry.modulation or settings.modulation)
        if constellation != detector.constellation and not detector.any_modulation:
            raise UnfoldError(
                f"{detector.algorithm} learns one modulation, but the mix has "
                f"{constellation.name}; use model=apsm_soft, model=apsm_search or mix=rayleigh."
            )
        settings.training.check_size(*source.size(), detector.period)
        detector.check_size(*source.size())
        low, high = snr.Finder(source, constellation.name).training(
            f"training.mix.{n}.snr_db", entry.snr_db, coded=settings.training.by_information
        )
        systems.append(System(source, constellation, (low, high)))
    return systems
