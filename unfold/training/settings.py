"""How a detector is trained. conf/training and conf/trainer describe each key."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    model_validator,
)

from unfold.errors import check_memory
from unfold.settings import Decibels, Settings, snr_points

LOSSES = ("log_mse", "mse", "bce")
STAGE_NAMES = {"backprop": "backprop", "smoothed": "evolution strategies"}  # by their keys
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


class Machines(Settings):
    """The devices and the nodes on which Lightning trains."""

    accelerator: Literal["cpu", "gpu", "cuda", "mps", "auto"]
    devices: Annotated[int, Field(ge=1, le=256)]
    num_nodes: Annotated[int, Field(ge=1, le=4096)]
    strategy: Literal["auto", "ddp", "ddp_spawn"]
