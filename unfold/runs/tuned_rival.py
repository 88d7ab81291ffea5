"""`apsm_l1_tuned` in a run: its constants are searched once, and then kept in the run's folder."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from unfold.channels.source import Source
from unfold.detectors.apsm.detector import TUNED, Apsm
from unfold.detectors.base import Detector
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError
from unfold.evaluation.lineup import PAPER_LAYERS, rival_depth
from unfold.evaluation.styles import family
from unfold.evaluation.tuning import tuned, tuned_depth
from unfold.export.reading import read_schedule
from unfold.export.writing import write_schedule
from unfold.runs.config import Config
from unfold.runs.place import Place

if TYPE_CHECKING:
    from unfold.training.data import MimoData

SEQUENCES = tuple(Apsm.domains)


def of_training(place: Place, detector: Unfolded, data: "MimoData") -> Schedule:
    """Return the rival that is tuned at the SNRs at which the detector is validated."""
    layers = rival_depth(type(detector), detector.layers)
    system = (data.source, data.constellation.name, layers, data.val_snr_db)
    return _stored(place, layers) or tuned(*system, data.settings.val_channels)


def of_evaluation(
    place: Place, source: Source, untuned: Mapping[str, Detector], snr_db: Sequence[float]
) -> dict[str, Schedule]:
    """Return by label the rivals that are tuned at the SNRs of an evaluation."""
    rough = {label: cast(Unfolded, x).schedule() for label, x in untuned.items()}
    return {
        label: _stored(place, x.layers) or tuned(source, x.modulation, x.layers, snr_db)
        for label, x in rough.items()
    }


def labels(settings: Any, given: Mapping[str, Any]) -> list[str]:
    """Return the labels under which an evaluation asks for the search."""
    listed = {x: x for x in settings.detectors or () if family(x) not in settings.schedule}
    names = {**listed, **given}.items()
    return [str(label) for label, x in names if isinstance(x, str) and family(x) == TUNED]


def missing(detectors: Collection[str], schedules: Mapping[str, Schedule]) -> list[str]:
    """Return a note if a schedule's only rival at its depth is the paper's, cut off early."""
    short = (x.layers for x in schedules.values() if x.layers < PAPER_LAYERS)
    cut = [n for n in short if f"apsm_l1@{n}" in detectors]
    if not cut or any("tuned_at_snr_db" in x.provenance for x in schedules.values()):
        return []
    return [
        f"apsm_l1@{cut[0]} cuts off values that were made for {PAPER_LAYERS} layers; "
        f"add the fair rival, {TUNED}@{cut[0]}, to detectors."
    ]


def store(rivals: Iterable[Schedule], folder: Path) -> None:
    """Write each rival as a schedule file."""
    for rival in rivals:
        write_schedule(rival, _path(folder, rival.layers))


def is_start(config: Config) -> bool:
    """Tell whether a training starts from the tuned constants."""
    return family(config["init"]) == TUNED


def model_to_start(config: Config, typed: Mapping[str, str]) -> Config:
    """Return the model at the depth that `init` asks for, if it can take the constants."""
    model = config["model"]
    kind = model.get("perturbation"), model.get("rho_unit")
    if kind != ("l1", "noise") or not all(isinstance(model.get(x), Mapping) for x in SEQUENCES):
        raise UnfoldError(
            f"The constants of {TUNED} need perturbation=l1 and rho_unit=noise; "
            "use model=apsm_l1 or model=apsm_plus."
        )
    layers = tuned_depth(config["init"], model["layers"])
    chosen = [f"model.{name}.{key}" for name in SEQUENCES for key in ("init", "growth")]
    for key in typed.keys() & {*chosen, *["model.layers"] * (layers != model["layers"])}:
        raise UnfoldError(f"init={config['init']} sets {key}; leave out {typed[key]}.")
    return dict(model, layers=layers)


def starting_values(rival: Schedule) -> Config:
    """Return the keys that start each sequence of a model at the rival's constant."""
    starts = {f"model.{name}.init": rival.values[name][0] for name in SEQUENCES}
    return starts | {f"model.{name}.growth": 1 for name in SEQUENCES}


def _stored(place: Place, layers: int) -> Schedule | None:
    """A resumed run keeps its rival, also when it adds SNRs."""
    path = _path(place.folder, layers)
    return read_schedule(path) if place.resumed and path.exists() else None


def _path(folder: Path, layers: int) -> Path:
    return folder / f"{TUNED}_{layers}.json"
