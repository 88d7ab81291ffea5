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
from unfold.evaluation.swept import presented
from unfold.process_group import ProcessGroup
from unfold.runs import tuned_rival
from unfold.runs.config import Config
from unfold.runs.evaluation_plan import Evaluate, EvaluationPlan, resolve
from unfold.runs.folder import PRESENTATION, read_config, typed_presentation
from unfold.runs.merging import merged, write_merged
from unfold.runs.overrides import check_keys_of_experiment, resolved
from unfold.runs.place import Place
from unfold.runs.request import Request
from unfold.runs.sweep import jobs_in
from unfold.runs.sweep_results import combined


def evaluated(
    composed: DictConfig,
    given: Mapping[str, Any],
    group: ProcessGroup | None = None,
    request: Request | None = None,
) -> Report:
    """Run one job, with the caller's own detectors first. Only the first process has a folder."""
    config, request = resolved(composed), request or Request.running(composed)
    experiment = request.choices.get("experiment")
    check_keys_of_experiment(Evaluate, config, "train.py", experiment, request.typed)
    group = (group or ProcessGroup()).if_same(config | {"run_dir": None})
    if not config["redraw"] and config["merge"] is None:
        return run(resolve(composed, given, group, request), group)
    if group.rank:
        return Report(Results(), Path())
    return _redraw(config, request) if config["redraw"] else _merge(config, request)


def run(plan: EvaluationPlan, group: ProcessGroup | None = None) -> Report:
    """Count what the plan's folder lacks, and draw the plots."""
    group, results = group or ProcessGroup(), copy.deepcopy(plan.begun)
    with plan.place.claimed(plan.config, plan.identity, group) as folder:
        tuned_rival.store(() if group.rank else plan.rivals, folder)
        campaign = Campaign(plan.link, results, None if group.rank else folder, group, plan.recount)
        campaign.run(plan.snr_db, refine=plan.refine)
        if not group.rank:
            draw(results, folder)
    return Report(results, Path() if group.rank else folder)


def _redraw(config: Config, request: Request) -> Report:
    path = Path(str(config["redraw"])).expanduser()
    is_sweep = path.is_dir() and not (path / "results.json").exists() and jobs_in(path)
    path = path / "results.json" if path.is_dir() else path
    results = combined(path.parent) if is_sweep else Results.read(path)
    results = presented(results, typed_presentation(config, request))
    folder = Path(config["run_dir"]).expanduser() if "run_dir" in request.typed else path.parent
    if folder.resolve() != path.parent.resolve() and folder.exists() and any(folder.iterdir()):
        raise UnfoldError(f"{folder} exists and is not empty; choose another run_dir.")
    draw(results, folder)
    return Report(results, folder)


def _merge(config: Config, request: Request) -> Report:
    allowed = ("merge", "run_dir", *PRESENTATION)
    if others := [x for x in request.overrides if x not in allowed and "hydra" not in x]:
        raise UnfoldError(f"A merge measures nothing; leave out {others[0]}.")
    results, counts = merged([str(source) for source in listed(config["merge"])])
    results = presented(results, typed_presentation(config, request))
    place = Place.of("evaluate", config, request=request)
    again = place.is_taken() and read_config(place.folder).get("merge") == config["merge"]
    with replace(place, resumed=again).claimed(config) as folder:
        write_merged(results, counts, folder)
        draw(results, folder)
    return Report(results, folder)
