"""An evaluation: measure what a plan says, or merge or redraw what is stored."""

import copy
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from unfold.errors import UnfoldError
from unfold.evaluation.campaign import Campaign
from unfold.evaluation.report import Report, draw
from unfold.evaluation.results import Results
from unfold.evaluation.settings import listed
from unfold.evaluation.team import Team
from unfold.runs.config import Config
from unfold.runs.evaluation_plan import Evaluate, EvaluationPlan, resolve
from unfold.runs.folder import Place
from unfold.runs.merging import merged, write_merged
from unfold.runs.overrides import check_experiment, overrides, resolved


def evaluated(composed: DictConfig, given: Mapping[str, Any], team: Team | None = None) -> Report:
    """Run one job, with the caller's own detectors first. All of a `team` return the results."""
    config, team = resolved(composed), team or Team()
    check_experiment(Evaluate, config, "train.py")
    asked = team.gathered(config | {"run_dir": None})
    if any(each != asked[0] for each in asked):  # each process has been given a job of its own
        team = Team()
    if not config["redraw"] and config["merge"] is None:
        return run(resolve(composed, given, team), team)
    if team.rank:
        raise SystemExit(0)
    return _redraw(config) if config["redraw"] else _merge(config)


def run(plan: EvaluationPlan, team: Team | None = None) -> Report:
    """Count what the plan's folder lacks, and draw the plots. The first process has the folder."""
    team, results = team or Team(), copy.deepcopy(plan.begun)
    with nullcontext() if team.rank else plan.place.claimed(plan.config, plan.identity) as folder:
        campaign = Campaign(plan.link, results, folder, team, plan.recount)
        campaign.run(plan.snr_db, refine=plan.refine)
        if folder:
            draw(results, folder)
    return Report(results, folder or Path())


def _redraw(config: Config) -> Report:
    path = Path(str(config["redraw"])).expanduser()
    path = path / "results.json" if path.is_dir() else path
    results = Results.read(path)
    folder = Path(config["run_dir"]) if "run_dir" in overrides() else path.parent
    if folder.resolve() != path.parent.resolve() and folder.exists() and any(folder.iterdir()):
        raise UnfoldError(f"{folder} exists and is not empty; choose another run_dir.")
    draw(results, folder)
    return Report(results, folder)


def _merge(config: Config) -> Report:
    if others := [x for x in overrides() if x not in ("merge", "run_dir") and "hydra" not in x]:
        raise UnfoldError(f"A merge measures nothing; leave out {others[0]}.")
    results, counts = merged([str(source) for source in listed(config["merge"])])
    with Place.of("evaluate", config).claimed(config) as folder:
        write_merged(results, counts, folder)
        draw(results, folder)
    return Report(results, folder)
