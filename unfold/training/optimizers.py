"""A stage's optimizer and its learning rates, from the classes that the config names."""

import copy
import math
import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, TypeVar

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from unfold.errors import UnfoldError
from unfold.imports import imported_object
from unfold.training.settings import Stage

T = TypeVar("T")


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
    if state is not None:  # spawned ranks share its memory; the groups have today's rates
        groups = optimizer.state_dict()["param_groups"]
        optimizer.load_state_dict(copy.deepcopy({**state, "param_groups": groups}))
    return optimizer, scheduler


def advance(scheduler: LRScheduler) -> None:
    """Go to the next step's rate, whether or not the optimizer has taken this one."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*optimizer\.step\(\)")
        scheduler.step()


def check_optimizer(name: str, stage: Stage) -> None:
    """Refuse a choice that cannot take the stage's steps, before any slow work."""
    parameter = nn.Parameter(torch.ones(2, 2))
    optimizer, scheduler = optimizer_of(name, stage, [parameter])
    parameter.sum().backward()
    try:
        optimizer.step()
        for _ in range(min(stage.steps, 20_000) - 1):
            advance(scheduler)
    except (TypeError, ValueError) as error:
        raise UnfoldError(
            f"training.{name} cannot take its steps ({error}); choose an optimizer that needs no "
            "closure, and a scheduler that needs no metric and covers all steps."
        ) from None


def _built(base: type[T], key: str, config: Mapping[str, Any], first: Any, **usual: Any) -> T:
    arguments = dict(config)
    kind = imported_object(str(arguments.pop("_target_"))) if "_target_" in config else None
    if not isinstance(kind, type) or not issubclass(kind, base):
        raise UnfoldError(f"{key}._target_ must name a subclass of torch's {base.__name__}.")
    try:
        return kind(first, **usual, **arguments)  # type: ignore[call-arg]
    except (TypeError, ValueError, KeyError) as error:
        raise UnfoldError(f"{key} cannot be built ({error}); correct its keys.") from None
