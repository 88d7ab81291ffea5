"""An evaluation: measure what a plan says, or merge or redraw what is stored."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from unfold.errors import UnfoldError
from unfold.evaluation.campaign import Campaign
from unfold.evaluation.report import Report, draw
from unfold.evaluation.results import Results
from unfold.evaluation.settings import listed
from unfold.process_group import ProcessGroup
from unfold.runs.config import Config
from unfold.runs.evaluation_plan import Evaluate, EvaluationPlan, resolve
from unfold.runs.folder import read_config
from unfold.runs.merging import merged, write_merged
from unfold.runs.overrides import check_experiment, overrides, resolved
from unfold.runs.place import Place


def evaluated(
    composed: DictConfig, given: Mapping[str, Any], group: ProcessGroup | None = None
) -> Report:
    """Run one job, with the caller's own detectors first. Only the first process has a folder."""
    config = resolved(composed)
    check_experiment(Evaluate, config, "train.py")
    group = (group or ProcessGroup()).if_same(config | {"run_dir": None})
    if not config["redraw"] and config["merge"] is None:
        return run(resolve(composed, given, group), group)
    if group.rank:
        return Report(Results(), Path())
    return _redraw(config) if config["redraw"] else _merge(config)


def run(plan: EvaluationPlan, group: ProcessGroup | None = None) -> Report:
    """Count what the plan's folder lacks, and draw the plots."""
    group, results = group or ProcessGroup(), copy.deepcopy(plan.begun)
    with plan.place.claimed(plan.config, plan.identity, group) as folder:
        campaign = Campaign(plan.link, results, None if group.rank else folder, group, plan.recount)
        campaign.run(plan.snr_db, refine=plan.refine)
        if not group.rank:
            draw(results, folder)
    return Report(results, Path() if group.rank else folder)


def _redraw(config: Config) -> Report:
    path = Path(str(config["redraw"])).expanduser()
    path = path / "results.json" if path.is_dir() else path
    results = Results.read(path)
    folder = Path(config["run_dir"]).expanduser() if "run_dir" in overrides() else path.parent
    if folder.resolve() != path.parent.resolve() and folder.exists() and any(folder.iterdir()):
        raise UnfoldError(f"{folder} exists and is not empty; choose another run_dir.")
    draw(results, folder)
    return Report(results, folder)


def _merge(config: Config) -> Report:
    if others := [x for x in overrides() if x not in ("merge", "run_dir") and "hydra" not in x]:
        raise UnfoldError(f"A merge measures nothing; leave out {others[0]}.")
    results, counts = merged([str(source) for source in listed(config["merge"])])
    place = Place.of("evaluate", config)
    again = place.is_taken() and read_config(place.folder).get("merge") == config["merge"]
    with replace(place, resumed=again).claimed(config) as folder:
        write_merged(results, counts, folder)
        draw(results, folder)
    return Report(results, folder)
