"""unfold-inspect on a detector: its parameters, its multiplications, and whether it converges."""

import copy
import statistics
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from unfold.detectors.apsm.continuation import TAIL, unmet_conditions
from unfold.detectors.apsm.detector import PAPER_NAMES, TUNED, Apsm
from unfold.detectors.apsm.hooks import HOOKS
from unfold.detectors.base import Detector
from unfold.detectors.catalogue import DETECTORS
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError
from unfold.evaluation.figures import SYMBOLS
from unfold.evaluation.multiplications import multiplications
from unfold.evaluation.settings import listed
from unfold.evaluation.styles import counted, family
from unfold.export.reading import read_schedule, shipped
from unfold.imports import imported
from unfold.runs.contenders import named_schedule
from unfold.runs.evaluation_plan import EvaluationPlan, resolve
from unfold.runs.overrides import composed, key_of, quoted, resolved
from unfold.runs.sweep import jobs_in
from unfold.runs.trained_channels import trained_size

OF_CHANNELS = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".he5", ".pt", ".pth")
OF_SCHEDULES = (".json", ".csv", ".ckpt", ".safetensors")
VECTORS = 12  # that are tried, since the work of a search depends on them


def names_detector(name: str) -> bool:
    """Tell a detector, a schedule or a run from a channel file. Both may be .mat or .npz."""
    path = Path(name).expanduser()
    if not path.is_file():
        return path.is_dir() or not (path.suffix.lower() in OF_CHANNELS or set("*?[") & set(name))
    if path.suffix.lower() not in (".npz", ".mat"):
        return path.suffix.lower() in OF_SCHEDULES
    try:
        read_schedule(path)
    except UnfoldError as error:
        return "imports=[MODULE]" in str(error)
    return True


def report(name: str, overrides: Sequence[str]) -> Iterator[str]:
    """Yield the lines. The `overrides` are those of evaluate.py."""
    if jobs := jobs_in(Path(name).expanduser(), "schedule.json"):
        raise UnfoldError(f"{name} is a sweep; name one of its jobs, such as {min(jobs.values())}.")
    with composed("evaluate", [x for x in overrides if key_of(x) == "imports"]) as config:
        for module in listed(resolved(config)["imports"]):
            imported(module)
    with composed("evaluate", [*_naming(name), *_system(name, overrides), *overrides]) as config:
        plan = resolve(config)
    detector = next(iter(plan.link.detectors.values()))
    kind = detector.algorithm if isinstance(detector, Unfolded) else type(detector).__name__
    layers = getattr(detector, "layers", None)
    depth = f", {counted(layers, 'layer')}" if isinstance(layers, int) else ""
    yield f"{name}: {kind}{depth}, {detector.constellation.name}\n"
    yield from _parameters(detector)
    yield f"\n{_convergence(detector, family(name))}\n"
    yield from _work(detector, plan)


def _is_schedule(name: str) -> bool:
    path, known = Path(name).expanduser(), [*DETECTORS, TUNED]
    is_file = path.exists() or "/" in name or path.suffix in OF_SCHEDULES
    return family(name) in shipped() or (is_file and family(name) not in known)


def _naming(name: str) -> list[str]:
    keys = (
        [f"schedule={name}", "detectors=[]"]
        if _is_schedule(name)
        else [f"detectors={quoted(name)}"]
    )
    return [*keys, "backend=torch", "split=val"]


def _system(name: str, overrides: Sequence[str]) -> list[str]:
    """Rayleigh channels of the trained size serve, since 3GPP drops take minutes to generate."""
    given = set(map(key_of, overrides))
    keys = [] if given & {"snr_db", "ebn0_db"} else ["snr_db=10"]
    if family(name) == TUNED:  # Its constants are those that evaluate.py would find.
        return []
    if "data" in given:
        return keys
    size = trained_size(named_schedule(name).provenance) if _is_schedule(name) else None
    antennas, users = size or (64, 4 if family(name) == "ml" else 16)  # In torch, ml tries all.
    return [*keys, "data=iid", f"data.antennas={antennas}", f"data.users={users}"]


def _parameters(detector: Detector) -> Iterator[str]:
    if not isinstance(detector, Unfolded):
        weights = sum(x.numel() for x in detector.parameters())
        yield f"Parameters: {weights:,} weights." if weights else "Parameters: none were found."
        return
    schedule, about, trained = detector.schedule(), detector.provenance, detector
    if model := about.get("config", {}).get("model"):
        specs = {key: x for key, x in model.items() if isinstance(x, Mapping)}
        trained = copy.deepcopy(detector).make_trainable(specs, schedule.cycles)
    count = f"{sum(x.numel() for x in trained.parameters()):,} trained"
    if "tuned_at_snr_db" in about:
        points = ", ".join(f"{x:g}" for x in about["tuned_at_snr_db"])
        count = f"3 constants, tuned on {about['channels']} at {points} dB"
    values = sum(map(len, schedule.values.values()))
    yield f"Parameters: {count}. The layers have {values:,} values."
    if schedule.values:
        yield f"{'':12}" + "".join(f"{x:>11}" for x in ("first", "last", "least", "greatest"))
    for key, x in schedule.values.items():
        numbers = "".join(f"{value:11.4g}" for value in (x[0], x[-1], min(x), max(x)))
        yield f"  {SYMBOLS.get(key, key):10}{numbers}"
    short = {key: f"{x:.4g}" if isinstance(x, float) else x for key, x in schedule.options.items()}
    yield from (f"  {key}={x}" for key, x in short.items())


def _convergence(detector: Detector, name: str) -> str:
    no = "Convergence: the paper's theorem does not cover it"
    if not isinstance(detector, Apsm) or not detector.is_as_declared("native_kernel", but=HOOKS):
        return f"{no}, since it is not Algorithm 1. model=apsm_l1 with extra_layers converges."
    schedule = detector.schedule()
    remedy = "extra_layers=50, here or in unfold.load, appends layers that converge."
    if name in PAPER_NAMES.values():
        beta = 'beta={"init": 1, "growth": 0.99}'
        remedy = f'With a falling β it converges: unfold.detector("{name}", {beta}).'
    elif name == TUNED:
        remedy = f"Pass a run's {TUNED}_{schedule.layers}.json with extra_layers=50 to converge."
    if (metric := schedule.options.get("metric", "identity")) != "identity":
        return (
            f"{no}, since its metric is {metric}. Train with model.metric=identity; then {remedy}"
        )
    if unmet := unmet_conditions(schedule):
        return f"{no}. In its last layers, {' and '.join(unmet)}.\n{remedy}"
    return (
        "Convergence: the paper's theorem covers it. If the values go on as in the last "
        f"{counted(min(TAIL, schedule.layers), 'layer')}, β is summable and ρ passes any residual."
    )


def _work(detector: Detector, plan: EvaluationPlan) -> Iterator[str]:
    link, snr_db = plan.link, plan.snr_db[0]
    batch = link.send(range(VECTORS), snr_db, np.random.default_rng(0))[1]
    for module in (x for x in detector.modules() if hasattr(x, "backend")):
        vars(module)["backend"] = "torch"  # A detector of the user's may hold a compiled one.
    vars(detector)["_check_gain"] = lambda h: None  # That warning is no part of the detection.
    if (cost := multiplications(detector, *batch[:3])) is None:
        yield "Multiplications: not counted, since it computes outside torch."
        return
    mean, size = round(statistics.fmean(cost.per_vector)), link.source.size()
    yield "Real multiplications for one vector, with {} antennas and {} users:".format(*size)
    yield f"  {mean + cost.per_channel:12,}  in all"
    yield f"  {cost.per_channel:12,}  of them on the channel, which further vectors share"
    yield f"  {mean:12,}  for each further vector"
    if len(set(cost.per_vector)) > 1:
        yield (
            f"They depend on the data: {VECTORS} vectors at {snr_db:g} dB took from "
            f"{min(cost.per_vector):,} to {max(cost.per_vector):,}; set snr_db for others."
        )
    if cost.uncounted:
        yield f"Not counted: {', '.join(cost.uncounted)}."
