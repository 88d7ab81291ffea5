"""Warn of the keys and the overridden steps that will have no effect on a training."""

import copy
import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.apsm.plus import ApsmPlus
from unfold.detectors.modes import evaluating, reseed
from unfold.detectors.own_steps import STEPS, own_classes, own_methods
from unfold.detectors.unfolded import Unfolded
from unfold.errors import warn
from unfold.runs.config import changed
from unfold.runs.request import Request
from unfold.runs.training_plan import TrainingPlan
from unfold.settings import flattened
from unfold.training.data import Step
from unfold.training.module import loss_of

FOR_ANY_MODEL = ("experiment/quick", "experiment/ablation", "experiment/growing")


@contextmanager
def recording(kind: type) -> Iterator[set[str]]:
    """Collect the names of the user's steps as they are called."""
    called, steps = set[str](), {x: y for x, y in own_methods(kind).items() if x in STEPS}

    def noting(name: str, function: Callable[..., Any], *more: Any, **named: Any) -> Any:
        called.add(name)
        return function(*more, **named)

    try:
        for name, (owner, function) in steps.items():
            note = functools.partial(noting, name, function)
            setattr(owner, name, functools.wraps(function)(lambda *x, _f=note, **y: _f(*x, **y)))
        yield called
    finally:
        for name, (owner, function) in steps.items():
            setattr(owner, name, function)


def warn_of_steps(kind: type, in_training: set[str], in_all: set[str]) -> None:
    """Name each override of one of our steps that the rehearsal has not reached."""
    ours = [base for base in kind.__mro__ if base not in own_classes(kind)]
    for name in sorted(own_methods(kind).keys() & {*STEPS} - in_training):
        inherited = [vars(base)[name] for base in ours if name in vars(base)]
        if inherited and name not in in_all:
            warn(f"{kind.__name__}.{name} is never called; call it from the class's other steps.")
        elif inherited:
            warn(
                f"{kind.__name__}.{name} sets only the LLRs, and training never calls it; "
                "to change the estimates, override real_estimate too."
            )


def warn_of_keys(
    detector: Unfolded, plan: TrainingPlan, request: Request, step: Step | None
) -> None:
    """Name each key that the user has set in vain. `step` is one of the backprop stage."""
    given = request.given(but=FOR_ANY_MODEL)
    name, keys = type(detector).__name__, sorted(x for x in given if not x.endswith(".steps"))
    for prefix, reason in _reasons(detector, plan, request, step):
        if idle := [key for key in keys if f"{key}.".startswith(f"{prefix}.")]:
            warn(f"{', '.join(idle)} {'have' if idle[1:] else 'has'} no effect, since {reason}.")
    for key in _unread(detector, plan):
        if detector.sequences[key].learned or f"model.{key}.init" in request.typed:
            warn(f"model.{key} has no effect on {name}; read it, or set model.{key}.learn=frozen.")
    if isinstance(detector, Apsm) and not detector._overrides("adapt"):
        is_off = not any(detector.schedule().values["beta"])
        if is_off and detector._overrides("perturb"):
            warn(f"{name}.perturb has no effect, since β is 0; start from model=apsm_l1.")


def _reasons(
    detector: Unfolded, plan: TrainingPlan, request: Request, step: Step | None
) -> Iterator[tuple[str, str]]:
    """Yield the keys and the groups that have no effect, each with its cause and its remedy."""
    training, machines, model = plan.settings.training, plan.settings.trainer, plan.settings.model
    name, leave, backprop = type(detector).__name__, "leave it out", training.backprop
    chosen = request.choices.get("training") if "training" in request.typed else None
    for key, stage in training.stages.items():
        if not stage.steps:
            yield f"training.{key}", f"that stage has no steps; {leave}"
        elif chosen in training.stages.keys() - {key}:
            warn(f"{request.typed['training']} has no effect here; add training.{key}.steps=0.")
    others = {
        "signal_clip": 0 if 0 < backprop.signal_clip < 0.01 else 1e-3,
        "taper": not backprop.taper,
    }
    for key, other in ((f"training.backprop.{x}", y) for x, y in others.items() if step):
        if key in request.given() and _is_same_gradient(detector, plan, step, {key: other}):
            yield key, f"the gradient of {name} does not depend on it; {leave}"
    for key in ("prior_share", "shortfall_weight") if step and backprop.loss != "bce" else ():
        yield f"training.backprop.{key}", f"only the loss bce reads it; {leave}"
    if not (detector.calibrates_llrs or detector.reads_paths) and training.soft.snr_db:
        yield "training.soft.snr_db", f"{name} has no calibration; {leave}"
    if "effort" not in detector.run_options:
        yield "training.layer_cost", f"{name} has a fixed depth; {leave}"
    if machines.devices * machines.num_nodes == 1 and machines.strategy != "auto":
        yield "trainer.strategy", "the run has one process; add trainer.devices=2"
    elif plan.group.size > 1 and machines.strategy == "ddp_spawn":
        yield "trainer.strategy", f"a launcher has started the processes; {leave}"
    if model.get("backend") == "native" and detector.backend_in_use() != "native":
        yield "model.backend", f"the kernel lacks the steps of {name}; {leave}"
    ignores_load = isinstance(detector, ApsmPlus) and detector.metric != "gram"
    if ignores_load and "model.load" in request.typed:
        yield "model.load", "only the gram metric reads it; add model.metric=gram"
    for key in (x for x in request.typed if x.endswith((".knots", ".alternate"))):
        if flattened(plan.config).get(f"{key.rpartition('.')[0]}.learn") != "knots":
            yield key, f"that sequence is not learned by knots; {leave}"


def _is_same_gradient(detector: Unfolded, plan: TrainingPlan, step: Any, keys: Any) -> bool:
    gradients = []
    for settings in (plan.settings, changed(plan.settings, keys)):
        learned = [x for x in detector.train().parameters() if x.requires_grad]
        loss = loss_of(detector, step, settings.training.model_copy(update={"grow": None}))
        gradients.append(torch.autograd.grad(loss, learned, materialize_grads=True))
    return all(map(torch.equal, *gradients))


def _unread(detector: Unfolded, plan: TrainingPlan) -> list[str]:
    """Return the sequences that can be NaN without a change in the estimates or the LLRs."""
    if not isinstance(detector, Apsm) and detector.backend_in_use() != "own":
        return []
    inputs = plan.data.draw("validation", 1, 2, plan.data.settings.snr_db).batch[:3]

    @functools.cache
    def outputs(spoilt: str | None) -> Tensor:
        each = copy.deepcopy(detector)
        vars(each).update({"backend": "torch"} if isinstance(each, Apsm) else {})
        if spoilt:
            each.sequences[spoilt].register_forward_hook(lambda _, __, x: x * torch.nan)
        reseed(0)
        with evaluating(each):
            return torch.cat([each(*inputs).real.flatten(), each.llr(*inputs).flatten()])

    unread = []
    for name in detector.sequences:
        with suppress(Exception), warnings.catch_warnings(action="ignore"):  # A step has read it.
            unread += [name] * torch.equal(outputs(name), outputs(None))
    return unread
