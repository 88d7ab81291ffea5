"""How a training run ends: its plots, and its table on test drops."""

import shutil
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from unfold.channels.source import ChannelSet, Source, caveats_of, title_of
from unfold.detectors.apsm.detector import TUNED
from unfold.detectors.base import Detector
from unfold.detectors.schedule import Schedule
from unfold.errors import UnfoldWarning
from unfold.evaluation import figures
from unfold.evaluation.campaign import Campaign
from unfold.evaluation.gain import measured_curve, stored_gains
from unfold.evaluation.lineup import lineup, usual_rivals
from unfold.evaluation.monte_carlo import UncodedLink
from unfold.evaluation.report import draw_summary, save
from unfold.evaluation.results import Results
from unfold.evaluation.settings import MonteCarlo
from unfold.evaluation.styles import family
from unfold.export.document import to_document
from unfold.export.reading import build
from unfold.process_group import ProcessGroup
from unfold.runs.config import Config
from unfold.runs.identity import digests_of, identity_of
from unfold.training.learning_curve import learning_curve
from unfold.training.settings import Training

if TYPE_CHECKING:
    from unfold.training.data import MimoData


def draw(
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
    return ["No step improved on the start, which was kept; try lower learning rates."]


def validated(schedule: Schedule, data: "MimoData", backend: str) -> Config:
    """Return the score of the exported detector, and all that two scores must share to compare."""
    from unfold.training.validation import validate  # Lightning is slow to import

    settings = data.settings
    with warnings.catch_warnings(action="ignore", category=UnfoldWarning):  # of the other systems
        measured = validate(build(schedule, backend), data)
    on = {
        "judge": "information" if settings.by_information else "errors",
        "layer_cost": settings.layer_cost if measured.layers else None,
        "systems": [f"{title_of(x.source)}, {x.constellation.name}" for x in data.systems],
        "points": [point.name for point in data.points],
        "channels": settings.val_channels,
        "vectors": settings.vectors,
    }
    return {"score": measured.score(settings.layer_cost), "on": on}


def closing_lineup(
    schedules: dict[str, Schedule], training: Training, backend: str
) -> dict[str, Detector]:
    """Return the schedules' detectors, and the rivals of "learned". The tuned one comes last."""
    schedule = schedules["learned"]
    tuned = {label: x for label, x in schedules.items() if family(label) == TUNED}
    schedules = {label: x for label, x in schedules.items() if label not in tuned}
    names = [*usual_rivals({"learned": schedule}), "ep", "kbest"]
    if training.by_information:
        names = ["lmmse", "ep"]
    elif schedule.weights is None:  # the paper's detector stands for the untrained one
        schedules = {label: x for label, x in schedules.items() if label != "untrained"}
    common = (schedule.modulation, backend)
    return lineup(schedules, names, *common) | lineup(tuned, (), *common)


def compare(
    schedules: dict[str, Schedule],
    source: Source,
    drops: ChannelSet,
    test: MonteCarlo,
    training: Training,
    backend: str,
    notes: list[str],
    folder: Path,
    validation: Config | None = None,
    history: Sequence[Config] = (),
) -> Results:
    """Measure the schedule "learned" beside where it started from, and beside its rivals."""
    schedule, detectors = schedules["learned"], closing_lineup(schedules, training, backend)
    digests = digests_of(source, {x: schedules[x] for x in schedules if x in detectors}, detectors)
    about: Config = {
        "title": f"{title_of(source)}, {schedule.modulation}, test drops",
        "notes": notes + caveats_of(source),
    }
    about |= {"validation": validation} if validation else {}
    if config := schedule.provenance.get("config"):
        about["identity"] = identity_of(config, schedule.modulation, (), digests).document()
    shown = {x: to_document(schedules[x]) for x in schedules if family(x) in ("learned", TUNED)}
    results = Results([], shown, {**schedule.provenance, **about}, history=list(history))
    shutil.rmtree(folder / "counts", ignore_errors=True)  # a repeated run may have other values
    link = UncodedLink(detectors, source, drops, test)
    campaign = Campaign(link, results, folder, ProcessGroup())
    campaign.measure(test.snr_db)
    results.curve = measured_curve(link, results.rows, training.snr_db)
    results.provenance = {**results.provenance, "gain_db": stored_gains(results.curve)}
    draw_summary(results, folder)
    campaign.finish()
    return results
