"""The LightningModule: both gradient stages, and the choice of the best values on validation."""

import copy
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from unfold.channels.link import Batch
from unfold.constellation import Constellation
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError
from unfold.export import checkpoint as checkpoint_format
from unfold.export.document import to_document
from unfold.training.data import Step
from unfold.training.estimators import backprop_loss, smoothed_loss
from unfold.training.settings import Round, Training
from unfold.training.validation import Validation


@dataclass
class Progress:
    """All that a resumed run needs, beside the parameters and the optimizers."""

    rounds: int = 0
    steps: int = 0
    skipped: int = 0
    skipped_in_a_row: int = 0
    best_round: int = 0
    best_score: float = math.inf
    best_state: dict[str, Tensor] = field(default_factory=dict)


class Unfolding(LightningModule):
    """Trains `detector`. An epoch is one round; a stage starts from the best values so far."""

    def __init__(
        self, detector: Unfolded, settings: Training, provenance: Mapping[str, Any]
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.detector = detector
        self.settings = settings
        self.provenance = provenance
        self.rounds = settings.rounds()
        self.progress = Progress()
        self.val_ser: list[float] = []
        self.validated, self._validating = self.new_validation(), self.new_validation()
        self._optimizer_states: list[dict[str, Any]] = []

    @property
    def round(self) -> Round:
        """The round that is running, or comes next."""
        return self.rounds[self.progress.rounds]

    @property
    def ended_stage(self) -> bool:
        """Whether the round that has just ended was the last of its stage."""
        return self.progress.rounds == len(self.rounds) or self.round.steps.start == 0

    def new_validation(self) -> Validation:
        """Return an empty record of what this run is judged by."""
        return Validation(by_information=self.settings.by_information)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        optimizers: list[torch.optim.Optimizer] = [
            torch.optim.Adam(self.parameters(), stage.lr) for stage in self.settings.stages.values()
        ]
        for optimizer, state in zip(optimizers, self._optimizer_states, strict=False):
            optimizer.load_state_dict(copy.deepcopy(state))  # spawned ranks share its memory
        return optimizers

    def on_train_epoch_start(self) -> None:
        if self.round.steps.start == 0 and self.progress.best_state:
            self.load_state_dict(self.progress.best_state)

    def training_step(self, step: Step) -> dict[str, Any]:
        stage = self.settings.stages[step.stage]
        optimizer = self.optimizers()[list(self.settings.stages).index(step.stage)]  # type: ignore[index]
        optimizer.zero_grad()
        with self.detector.modulated(
            Constellation(step.modulation or self.detector.constellation.name)
        ):
            if step.stage == "backprop":
                loss = backprop_loss(self.detector, step, self.settings.backprop)
            else:
                loss = smoothed_loss(
                    self.detector, step, self.settings.smoothed, self.settings.layer_cost
                )
        self.manual_backward(loss)  # DDP averages here, so all ranks skip the same steps
        norms = {
            name: float(value.grad.norm())
            for name, value in self.detector.named_parameters()
            if value.grad is not None
        }
        self.progress.steps += 1
        if all(map(math.isfinite, norms.values())):
            self.progress.skipped_in_a_row = 0
            optimizer.param_groups[0]["lr"] = stage.lr * one_cycle(step.number, stage.steps)
            if step.stage == "backprop" and (most := self.settings.backprop.clip_norm):
                torch.nn.utils.clip_grad_norm_(self.parameters(), most)
            optimizer.step()
        else:
            self._skip(step, [name for name, norm in norms.items() if not math.isfinite(norm)])
        return {"loss": loss.detach(), "norms": norms}

    def _skip(self, step: Step, names: list[str]) -> None:
        self.progress.skipped += 1
        self.progress.skipped_in_a_row += 1
        if self.progress.skipped_in_a_row >= self.settings.max_skipped:
            raise UnfoldError(
                f"{self.progress.skipped_in_a_row} {step.stage} steps in a row gave a non-finite "
                f"gradient for {', '.join(names)}. Lower training.{step.stage}.lr or model.layers"
                + (", or use training=smoothed." if step.stage == "backprop" else ".")
            )

    def validation_step(self, item: tuple[int, Batch]) -> None:
        trainer: Any = self.trainer
        point, batch = item
        self._validating.add(
            self.detector, point, batch, trainer.datamodule.constellation_at(point)
        )

    def on_validation_epoch_end(self) -> None:
        # One rank's counts decide, so that all ranks save and restore in the same rounds.
        self.validated = self.trainer.strategy.broadcast(self._validating)
        self._validating = self.new_validation()
        self.val_ser = self.validated.ser()
        score = self.validated.score(self.settings.layer_cost)
        self.progress.rounds += 1
        if score <= self.progress.best_score:
            self.progress.best_round, self.progress.best_score = self.progress.rounds, score
            self.progress.best_state = {name: x.clone() for name, x in self.state_dict().items()}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["unfold"] = {
            "format_version": checkpoint_format.FORMAT_VERSION,
            "schedule": to_document(replace(self.detector.schedule(), provenance=self.provenance)),
            "progress": asdict(self.progress),
        }

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        """Go on from a checkpoint. The round decides the data, so Lightning's loops start anew."""
        self.load_state_dict(checkpoint["state_dict"])
        self.progress = Progress(**checkpoint["unfold"]["progress"])
        self._optimizer_states = checkpoint["optimizer_states"]


def one_cycle(step: int, steps: int) -> float:
    """Return the share of the learning rate: up over the first twentieth, then down a cosine."""
    return min(1, 20 * (step + 1) / steps) * (1 + math.cos(math.pi * step / steps)) / 2
