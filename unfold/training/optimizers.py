"""A stage's optimizer and its learning rates, from the classes that the config names."""

import copy
import inspect
import io
import math
import pickle
import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from unfold.detectors.modes import reseed
from unfold.errors import UnfoldError, warn
from unfold.imports import imported_object, instantiated
from unfold.training.settings import Stage

TRIAL_STEPS = 6


def one_cycle(step: int, steps: int) -> float:
    """Return the share of the learning rate: up over the first twentieth, then down a cosine."""
    return min(1, 20 * (step + 1) / steps) * (1 + math.cos(math.pi * step / steps)) / 2


def optimizer_of(
    name: str,
    stage: Stage,
    parameters: Iterable[nn.Parameter],
    done: int = 0,
    state: Mapping[str, Any] | None = None,
) -> tuple[Optimizer, LRScheduler]:
    """Return both as they are after `done` steps. The rates depend on the step alone."""
    key = f"training.{name}"
    optimizer = _built(Optimizer, f"{key}.optimizer", stage.optimizer, parameters, lr=stage.lr)
    if stage.scheduler is None:
        scheduler: LRScheduler = LambdaLR(optimizer, partial(one_cycle, steps=max(stage.steps, 1)))
    else:
        scheduler = _built(LRScheduler, f"{key}.scheduler", stage.scheduler, optimizer)
    for _ in range(done):
        advance(scheduler)
    if state is not None:
        # Some optimizers keep state in their groups. Early releases stored other default rates.
        groups = zip(optimizer.state_dict()["param_groups"], state["param_groups"], strict=True)
        rate = ("lr",) if stage.scheduler is None else ()
        merged = [now | stored | {x: now[x] for x in rate} for now, stored in groups]
        # Spawned processes share the memory of the state, so each needs a copy.
        optimizer.load_state_dict(copy.deepcopy({**state, "param_groups": merged}))
    return optimizer, scheduler


def set_mode(optimizer: Optimizer, mode: str) -> None:
    """Call "train" or "eval". A schedule-free optimizer has other parameters in each mode."""
    if callable(switch := getattr(optimizer, mode, None)):
        switch()


def advance(scheduler: LRScheduler) -> None:
    """Go to the next step's rate, whether or not the optimizer has taken this one."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*optimizer\.step\(\)")
        scheduler.step()


def check_optimizer(name: str, stage: Stage, like: Iterable[nn.Parameter] = ()) -> None:
    """Refuse a choice that cannot take the stage's steps on parameters `like` these."""
    shapes = [x.shape for x in like if not nn.parameter.is_lazy(x)] or [torch.Size((2, 2))]
    key = f"training.{name}"
    try:
        with torch.random.fork_rng(devices=[]):
            whole, resumed = (_trial(name, stage, shapes, stops=x) for x in (False, True))
    except UnfoldError:
        raise
    except pickle.UnpicklingError:
        raise UnfoldError(
            f"The state of {key}.optimizer holds more than tensors and numbers, so no checkpoint "
            "can keep it; choose another."
        ) from None
    except Exception as error:  # It may be the user's code.
        raise UnfoldError(
            f"{key} cannot take its steps ({' '.join(str(error).split())}); choose an optimizer "
            "for dense gradients that needs no closure, and a scheduler that needs no metric and "
            "covers all steps."
        ) from None
    if not torch.allclose(whole, resumed, rtol=0, atol=0, equal_nan=True):
        warn(
            f"{key}.optimizer keeps state outside its state_dict, so a resumed run will differ "
            "from an unbroken one; keep it in `state` or `param_groups`."
        )


def _trial(name: str, stage: Stage, shapes: list[torch.Size], *, stops: bool) -> torch.Tensor:
    """Take a few steps on a quadratic. If the trial `stops`, it resumes from a file after each."""
    parameters = [nn.Parameter(torch.ones([min(n, 2) for n in shape])) for shape in shapes]
    optimizer, scheduler = optimizer_of(name, stage, parameters)
    for n in range(min(stage.steps, TRIAL_STEPS if stops else 20_000)):
        if n:
            advance(scheduler)
        if n and stops:
            torch.save(optimizer.state_dict(), file := io.BytesIO())
            state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
            optimizer, scheduler = optimizer_of(name, stage, parameters, n, state)
        if n < TRIAL_STEPS:
            reseed(n)
            set_mode(optimizer, "train")
            optimizer.zero_grad()
            torch.stack([(x - n).square().sum() for x in parameters]).sum().backward()
            optimizer.step()
            set_mode(optimizer, "eval")
    return torch.cat([x.detach().flatten() for x in parameters])


def _built(base: type, key: str, config: Mapping[str, Any], first: Any, **usual: Any) -> Any:
    """`first` is the parameters of an optimizer, or the optimizer of a scheduler."""
    arguments = dict(config)
    kind: Any = imported_object(str(arguments.pop("_target_"))) if "_target_" in config else None
    if base not in getattr(kind, "__mro__", ()):
        raise UnfoldError(f"{key}._target_ must name a subclass of torch's {base.__name__}.")
    for name, value in arguments.items():
        if name == "schedulers" and isinstance(value, list):  # These share the one optimizer.
            parts = (x if isinstance(x, Mapping) else {} for x in value)
            arguments[name] = [_built(base, f"{key}.{name}", part, first) for part in parts]
        elif isinstance(value, Mapping) and "_target_" in value:
            arguments[name] = instantiated(f"{key}.{name}", value)
    try:
        if base is LRScheduler and "optimizer" in inspect.signature(kind).parameters:
            return kind(optimizer=first, **arguments)
        return kind(first, **usual, **arguments)
    except (TypeError, ValueError, KeyError) as error:
        raise UnfoldError(f"{key} cannot be built ({error}); correct its keys.") from None
