"""How a detector is trained. conf/training and conf/trainer describe each key."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    model_validator,
)

from unfold.errors import UnfoldError, check_memory, suggestion
from unfold.settings import Decibels, Settings, snr_points

LOSSES = ("log_mse", "mse", "bce")
STAGE_NAMES = {"backprop": "backprop", "smoothed": "evolution strategies"}  # by their keys
PASSED_ON = (  # the keys of Lightning's Trainer that may be added to `trainer`
    *("max_time", "profiler", "log_every_n_steps", "enable_progress_bar", "enable_model_summary"),
    *("detect_anomaly", "deterministic", "benchmark", "sync_batchnorm"),
)
AS_IT_IS = {"precision": (32, "32", "32-true"), "accumulate_grad_batches": (1,)}
REFUSED = {  # by a part of the key's name
    "precision": "the layers choose their own precision, and 16 bits would ruin G; leave it out",
    "accumulate": "each batch is one step; raise training.backprop.channels",
    "gradient_clip": "the stages step their own optimizers; set training.backprop.clip_norm",
    "val_": "validation follows each round; set training.validate_every or training.val_channels",
    "max_|min_|batches|fast_dev": "the stages set the length; set training.backprop.steps",
    "callbacks|logger": "it is a config group; write callbacks=NAME or logger=NAME",
    "root_dir|checkpointing": "the run keeps its checkpoints in its folder; set run_dir",
    "plugins|barebones|inference|sampler|reload|registry": "the run sets it itself; leave it out",
}
Count = Annotated[int, Field(ge=1, le=10**6)]


def _rising(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] > ends[1]:
        raise ValueError("give the lower end first.")
    return ends


def _ends(value: Any) -> Any:
    points = snr_points(value)
    listed = isinstance(value, list | tuple) and len(value) > 1
    return points if listed else points[:1] + points[-1:]


def _loss_name(name: str) -> str:
    if name not in LOSSES and "." not in name.replace(":", "."):
        raise ValueError(f"use {', '.join(LOSSES)}, or MODULE.FUNCTION for your own.")
    return name


SnrRange = Annotated[tuple[Decibels, Decibels], BeforeValidator(_ends), AfterValidator(_rising)]


class Stage(Settings):
    """What both gradient stages have."""

    steps: Annotated[int, Field(ge=0, le=10**7)]
    channels: Count
    lr: Annotated[float, Field(gt=0, le=100)]
    optimizer: dict[str, Any] = Field(default={"_target_": "torch.optim.Adam"})
    scheduler: dict[str, Any] | None = None


class Backprop(Stage):
    """Stabilised backpropagation."""

    signal_clip: NonNegativeFloat
    taper: bool
    loss: Annotated[str, AfterValidator(_loss_name)]
    every_layer: bool = False
    prior_share: Annotated[float, Field(ge=0, le=1)] = 0.25
    shortfall_weight: Annotated[float, Field(ge=0, le=100)] = 0
    clip_norm: NonNegativeFloat = 0


class EvolutionStrategies(Stage):
    """Evolution strategies, the `smoothed` stage: the gradient of a loss smoothed by noise."""

    pairs: Annotated[int, Field(ge=1, le=10**4)]
    sigma: PositiveFloat
    snr_weight: Annotated[float, Field(ge=0, le=10)]


class LlrCalibration(Settings):
    """The calibration of the LLRs."""

    channels: Annotated[int, Field(ge=0, le=10**7)]
    snr_db: SnrRange | None


class Mixed(Settings):
    """One more system to train on. `data` and `with` are a `data` group and changes to its keys."""

    data: str
    changes: dict[str, Any] = Field(default_factory=dict, alias="with")
    modulation: str | None = None
    snr_db: SnrRange | Literal["auto"] = "auto"


class Grow(Settings):
    """The first depth, the layers that each next one adds, and whether earlier ones freeze."""

    start: Count = 1
    by: Count = 1
    freeze: bool = True

    def depths(self, layers: int) -> list[int]:
        """Return the depths in turn."""
        return [*range(self.start, layers, self.by), layers]


class Phase(NamedTuple):
    """The steps of a stage at one depth, and the layers that they train. The last is the depth."""

    steps: range
    layers: range


class Round(NamedTuple):
    """The steps of a stage between two validations."""

    stage: str
    steps: range


class Training(Settings):
    """The three stages, and the data that they see."""

    snr_db: SnrRange
    vectors: Count
    backprop: Backprop
    smoothed: EvolutionStrategies
    soft: LlrCalibration
    validate_every: Count
    val_channels: Count
    val_points: Annotated[int, Field(ge=1, le=100)]
    max_skipped: Count
    layer_cost: Annotated[float, Field(ge=0, le=10)] = 0.15
    mix: tuple[Mixed, ...] = ()
    judge: Literal["auto", "errors", "information"] = "auto"
    generated_drops: Count | None = None
    patience: Count | None = None
    grow: Grow | None = None

    @model_validator(mode="after")
    def _has_steps(self) -> Self:
        if not self.backprop.steps + self.smoothed.steps:
            raise ValueError("both stages have 0 steps; raise backprop.steps or smoothed.steps.")
        return self

    @property
    def by_information(self) -> bool:
        """Whether the run is judged by its LLRs, and not by its symbol errors."""
        return self.backprop.loss == "bce" if self.judge == "auto" else self.judge == "information"

    @property
    def stages(self) -> dict[str, Stage]:
        """The gradient stages, in order."""
        return {"backprop": self.backprop, "smoothed": self.smoothed}

    def rounds(self, stopped_at: Mapping[str, int] = {}) -> list[Round]:
        """Return the whole run, in which some stages may have stopped early, at these steps."""
        return [
            Round(name, range(start, min(start + self.validate_every, stage.steps)))
            for name, stage in self.stages.items()
            for start in range(0, stopped_at.get(name, stage.steps), self.validate_every)
        ]

    @property
    def growing_stage(self) -> str | None:
        """The stage that grows the detector, which is the first one with steps."""
        return next(x for x, stage in self.stages.items() if stage.steps) if self.grow else None

    def phase(self, stage: str, number: int, layers: int) -> Phase:
        """Return the phase of a step. The depths share the steps of the growing stage evenly."""
        steps = self.stages[stage].steps
        if self.grow is None or stage != self.growing_stage:
            return Phase(range(steps), range(layers))
        depths = self.grow.depths(layers)
        if steps < len(depths):
            raise UnfoldError(
                f"training.grow has {len(depths)} depths for {steps} steps; "
                f"raise training.{stage}.steps or training.grow.by."
            )
        n = number * len(depths) // steps
        first, end = (math.ceil(x * steps / len(depths)) for x in (n, n + 1))
        held = depths[n - 1] if n and self.grow.freeze else 0
        return Phase(range(first, end), range(held, depths[n]))

    def check_size(self, antennas: int, users: int, layers: int) -> None:
        """Refuse batches that pass the memory limit."""
        data = 8 * (antennas * users + self.vectors * (antennas + users))
        estimates = 8 * self.vectors * users
        tape = estimates * layers if self.backprop.steps else 0
        population = 2 * self.smoothed.pairs * estimates if self.smoothed.steps else 0
        for key, size in {
            "backprop.channels": self.backprop.channels * (data + tape),
            "smoothed.channels": self.smoothed.channels * (data + population),
            "val_channels": self.val_channels * self.val_points * data,
        }.items():
            check_memory(
                "A batch", size, f"Lower training.{key}, training.vectors or model.layers."
            )


def refusal_of(key: str) -> str:
    """Return why a key of Lightning's Trainer cannot be set as `trainer.KEY`, and the remedy."""
    if key in (*PASSED_ON, *Machines.model_fields):
        return f"trainer.{key} is not in the config yet; write +trainer.{key}=VALUE."
    for pattern, reason in REFUSED.items():
        if re.search(pattern, key):
            return f"trainer.{key} cannot work here, since {reason}."
    near = suggestion(key, [*PASSED_ON, *Machines.model_fields])
    return f"Unknown key trainer.{key}.{near} --help lists the keys."


class Machines(Settings):
    """The devices and the nodes on which Lightning trains, and further keys of its Trainer."""

    model_config = ConfigDict(extra="allow")

    accelerator: Literal["cpu", "gpu", "cuda", "mps", "auto"]
    devices: Annotated[int, Field(ge=1, le=256)]
    num_nodes: Annotated[int, Field(ge=1, le=4096)]
    strategy: Literal["auto", "ddp", "ddp_spawn"]

    def passed_on(self) -> dict[str, Any]:
        """Return the further keys, and refuse one that cannot work."""
        given = {key: x for key, x in (self.model_extra or {}).items() if x is not None}
        for key, value in given.items():
            if key not in PASSED_ON and value not in AS_IT_IS.get(key, ()):
                raise UnfoldError(refusal_of(key))
        if not isinstance(given.get("max_time", ""), str | dict):
            raise UnfoldError("trainer.max_time has no unit; write DD:HH:MM:SS, or {minutes: 5}.")
        return given
