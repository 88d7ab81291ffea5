"""How a training run ends: its plots, and its table on test drops."""

import shutil
from pathlib import Path

from unfold.channels.source import ChannelSet, Source, caveats_of, title_of
from unfold.detectors.base import Detector
from unfold.detectors.schedule import Schedule
from unfold.evaluation import figures
from unfold.evaluation.campaign import Campaign
from unfold.evaluation.lineup import lineup, usual_rivals
from unfold.evaluation.monte_carlo import UncodedLink
from unfold.evaluation.report import save
from unfold.evaluation.results import Results
from unfold.evaluation.settings import MonteCarlo
from unfold.evaluation.team import Team
from unfold.export.document import to_document
from unfold.runs.config import Config
from unfold.runs.identity import digests_of, identity_of
from unfold.training.learning_curve import learning_curve
from unfold.training.settings import Training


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


def closing_lineup(
    schedules: dict[str, Schedule], training: Training, backend: str
) -> dict[str, Detector]:
    """Return the schedules' detectors, and the rivals of "learned"."""
    schedule = schedules["learned"]
    names = [*usual_rivals({"learned": schedule}), "ep", "kbest"]
    if training.by_information:
        names = ["lmmse", "ep"]
    elif schedule.weights is None:  # the paper's detector stands for the untrained one
        schedules = {label: x for label, x in schedules.items() if label != "untrained"}
    return lineup(schedules, names, schedule.modulation, backend)


def compare(
    schedules: dict[str, Schedule],
    source: Source,
    drops: ChannelSet,
    test: MonteCarlo,
    training: Training,
    backend: str,
    notes: list[str],
    folder: Path,
) -> Results:
    """Measure the schedule "learned" beside where it started from, and beside its rivals."""
    schedule, detectors = schedules["learned"], closing_lineup(schedules, training, backend)
    digests = digests_of(source, {x: schedules[x] for x in schedules if x in detectors}, detectors)
    about: Config = {
        "title": f"{title_of(source)}, {schedule.modulation}, test drops",
        "notes": notes + caveats_of(source),
    }
    if config := schedule.provenance.get("config"):
        about["identity"] = identity_of(config, schedule.modulation, (), digests).document()
    results = Results([], {"learned": to_document(schedule)}, {**schedule.provenance, **about})
    shutil.rmtree(folder / "counts", ignore_errors=True)  # a repeated run may have other values
    link = UncodedLink(detectors, source, drops, test)
    Campaign(link, results, folder, Team()).run(test.snr_db)
    return results
