"""The LightningModule: both gradient stages, and the choice of the best values on validation."""

import io
import math
import statistics
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field, replace
from typing import Any, cast

import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import Timer
from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler

from unfold.channels.link import Batch
from unfold.constellation import Constellation
from unfold.detectors.modes import reseed
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError, UnfoldWarning
from unfold.export.checkpoint import checkpoint_bytes, schedule_entries
from unfold.training.data import Step
from unfold.training.estimators import evolution_strategies_loss
from unfold.training.grow import only_moving
from unfold.training.losses import backprop_loss
from unfold.training.optimizers import advance, optimizer_of, set_mode
from unfold.training.probe import probe
from unfold.training.settings import Phase, Round, Training
from unfold.training.validation import COMMON_SCORE, INFORMATION_SCORE, SCORE, Validation, validate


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
    history: list[dict[str, Any]] = field(default_factory=list)  # a row for each validation
    rounds_without_gain: int = 0
    stopped_at: dict[str, int] = field(default_factory=dict)  # the steps of stages that ended early


def loss_of(detector: Unfolded, step: Step, settings: Training) -> Tensor:
    """Return the loss of a step. Its dropout follows from the step, so a resumed run has it too."""
    reseed(step.seed)
    depth = settings.phase(step.stage, step.number, detector.period).layers.stop
    with (
        detector.modulated(Constellation(step.modulation or detector.constellation.name)),
        detector._shortened(depth) if depth < detector.period else nullcontext(),
    ):
        if step.stage == "backprop":
            return backprop_loss(detector, step, settings.backprop)
        return evolution_strategies_loss(detector, step, settings.smoothed, settings.layer_cost)


class Unfolding(LightningModule):
    """Trains `detector`. An epoch is one round; a stage starts from the best values so far.

    The processes that DDP starts call `rebuild` for their own, since not every network pickles.
    """

    def __init__(
        self,
        detector: Unfolded,
        settings: Training,
        provenance: Mapping[str, Any],
        rebuild: Callable[[], Unfolded] | None = None,
    ) -> None:
        super().__init__()
        self.rebuild = rebuild
        self.automatic_optimization = False
        self.detector = detector
        self.settings = settings
        self.provenance = provenance
        self.rounds = settings.rounds()
        self.progress = Progress()
        self.val_ser: list[float] = []
        self.validated, self._validating = self.new_validation(), self.new_validation()
        self._checkpoint: dict[str, Any] = {}  # the one from which the run has resumed
        self._schedulers: dict[str, LRScheduler] = {}
        self._losses: list[float] = []

    def __getstate__(self) -> dict[str, Any]:
        if not self.rebuild:
            return super().__getstate__()
        return super().__getstate__() | {
            "_modules": {},
            "_snapshot": checkpoint_bytes(self.snapshot()),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        snapshot = state.pop("_snapshot", None)
        vars(self).update(state)
        if self.rebuild:
            self.detector = self.rebuild()
            self.load_state_dict(torch.load(io.BytesIO(snapshot), weights_only=True))

    def snapshot(self) -> dict[str, Tensor]:
        """Return a copy of the state, with the buffers that are not persistent."""
        state = dict(self.named_buffers()) | self.state_dict()
        return {name: x.clone() for name, x in state.items()}

    def load_state_dict(self, state_dict: Mapping[str, Any], *more: Any, **named: Any) -> Any:
        """Take a snapshot too. A buffer may have been None, or of another shape, at its time."""
        state = dict(state_dict)
        for path, module in self.named_modules():
            for leaf, own in module._buffers.items():
                value = state.get(f"{path}.{leaf}")
                if value is None and leaf not in module._non_persistent_buffers_set:
                    module._buffers[leaf] = None
                elif value is not None and own is None:
                    module._buffers[leaf] = value.to(self.device, copy=True)
                elif value is not None and own is not None and not nn.parameter.is_lazy(own):
                    own.data = value.to(own.device, copy=True)
        for name in dict(self.named_buffers()).keys() - self.state_dict().keys():
            state.pop(name, None)
        # These warnings were already shown when the start was loaded.
        with warnings.catch_warnings(action="ignore", category=UnfoldWarning):
            return super().load_state_dict(state, *more, **named)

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

    def setup(self, stage: str) -> None:
        """Give Lightning's counters and the callbacks the state that an unbroken run has here."""
        loop, progress = self.trainer.fit_loop, self.progress
        for count in (loop.epoch_progress.current, loop.epoch_progress.total):
            vars(count).update(dict.fromkeys(vars(count), progress.rounds))
        steps = loop.epoch_loop.manual_optimization.optim_step_progress.total
        steps.ready = steps.completed = progress.steps - progress.skipped
        loop.epoch_loop._batches_that_stepped, loop.min_epochs = progress.steps, progress.rounds + 1
        for callback in self.trainer.callbacks if self._checkpoint else ():  # type: ignore[attr-defined]
            callback.on_load_checkpoint(self.trainer, self, self._checkpoint)
            state = self._checkpoint.get("callbacks", {}).get(callback.state_key)
            if state and not isinstance(callback, Timer):  # Each start gets the whole time limit.
                callback.load_state_dict(state)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        optimizers, states = [], iter(self._checkpoint.get("optimizer_states", ()))
        for name, stage in self.settings.stages.items():
            done = sum(len(x.steps) for x in self.rounds[: self.progress.rounds] if x.stage == name)
            optimizers.append(self._optimizer(name, min(done, stage.steps - 1), next(states, None)))
        return optimizers

    def _optimizer(self, name: str, done: int, state: Any = None) -> torch.optim.Optimizer:
        """Return a stage's optimizer after so many steps. It starts anew at each depth."""
        steps = self._phase(name, done).steps
        stage = self.settings.stages[name].model_copy(update={"steps": len(steps)})
        optimizer, self._schedulers[name] = optimizer_of(
            name, stage, self.parameters(), done - steps.start, state
        )
        return optimizer

    def _phase(self, stage: str, number: int) -> Phase:
        return self.settings.phase(stage, number, self.detector.period)

    def _index(self, stage: str) -> int:
        return list(self.settings.stages).index(stage)

    def on_fit_start(self) -> None:
        """Validate the starting values, so that the result is never worse than they are."""
        if not self.progress.best_state:
            trainer: Any = self.trainer
            self._judge(validate(self.detector, trainer.datamodule, self.device), "")

    def on_train_epoch_start(self) -> None:
        first = self.round.steps.start == 0 and self.progress.rounds
        if first and self.progress.best_state:
            self.load_state_dict(self.progress.best_state)
        # Evolution strategies must not update BatchNorm's statistics.
        self.detector.train(self.round.stage == "backprop")
        # A stop that is asked for in the middle of a round waits for its validation.
        self.trainer.fit_loop.min_epochs = self.progress.rounds + 1

    def training_step(self, step: Step) -> dict[str, Any]:
        index, phase = self._index(step.stage), self._phase(step.stage, step.number)
        optimizer = self.optimizers()[index]  # type: ignore[index]
        set_mode(optimizer.optimizer, "train")
        optimizer.zero_grad()
        loss = loss_of(self.detector, step, self.settings)
        if self.trainer.world_size > 1:  # DDP waits for the gradient of every parameter
            loss = loss + 0 * sum(x.sum().real for x in self.parameters())
        self.manual_backward(loss)  # DDP averages here, so all ranks skip the same steps
        if step.stage == "smoothed":
            trained = self.detector.layer_parameters()
            for name, parameter in self.detector.named_parameters():
                parameter.grad = parameter.grad if name in trained else None
        gradients = {name: x.grad for name, x in self.detector.named_parameters()}
        norms = {name: float(x.norm()) for name, x in gradients.items() if x is not None}
        self.progress.steps += 1
        if all(map(math.isfinite, norms.values())):
            self.progress.skipped_in_a_row = 0
            self._losses.append(float(loss.detach()))
            with only_moving(self.detector, phase.layers):
                if step.stage == "backprop" and (most := self.settings.backprop.clip_norm):
                    torch.nn.utils.clip_grad_norm_(self.parameters(), most)
                optimizer.step()
        else:
            self._skip(step, [name for name, norm in norms.items() if not math.isfinite(norm)])
        if step.number + 1 < phase.steps.stop:
            advance(self._schedulers[step.stage])
        self._log_step(step.stage, loss.detach(), norms)
        return {"loss": loss.detach(), "norms": norms}

    def on_train_batch_end(self, outputs: Any, step: Step, _: int) -> None:
        end = self._phase(step.stage, step.number).steps.stop
        if step.number + 1 == end < self.settings.stages[step.stage].steps:
            optimizers, index = list(self.trainer.optimizers), self._index(step.stage)
            set_mode(optimizers[index], "eval")
            optimizers[index] = self._optimizer(step.stage, end)
            self.trainer.optimizers = optimizers

    def _log_step(self, stage: str, loss: Tensor, norms: Mapping[str, float]) -> None:
        squares: defaultdict[str, float] = defaultdict(float)
        for name, norm in norms.items():  # A network gets one chart.
            short = name.removeprefix("sequences.").removesuffix(".offset")
            squares[short if name.endswith(".offset") else name.partition(".")[0]] += norm**2
        tags = (f"gradient_norm_{stage}", f"weight_gradient_norm_{stage}")  # Both are released.
        named = {f"{tag}/{name}": x**0.5 for tag in tags for name, x in squares.items()}
        self.log_dict({f"loss/{stage}": loss, **named}, batch_size=1)

    def _skip(self, step: Step, names: list[str]) -> None:
        self.progress.skipped += 1
        self.progress.skipped_in_a_row += 1
        if self.progress.skipped_in_a_row >= self.settings.max_skipped:
            raise UnfoldError(
                f"{self.progress.skipped_in_a_row} {step.stage} steps in a row gave a non-finite "
                f"gradient for {', '.join(names)}. Lower training.{step.stage}.lr or model.layers"
                + (", or use training=smoothed." if step.stage == "backprop" else ".")
            )

    def on_validation_start(self) -> None:
        set_mode(self.trainer.optimizers[self._index(self.round.stage)], "eval")

    def validation_step(self, item: tuple[int, Batch]) -> None:
        trainer: Any = self.trainer
        point, batch = item
        constellation = trainer.datamodule.constellation_at(point)
        self._validating.add(self.detector, point, batch, constellation)

    def on_validation_epoch_end(self) -> None:
        ended, measured = self.round, self._validating
        self._validating = self.new_validation()
        self.progress.rounds += 1
        self._judge(measured, ended.stage)
        self.log_dict(self.validation_metrics(), batch_size=1)
        self._stop_early(ended)

    def validation_metrics(self) -> dict[str, float]:
        """Return those of the last validation, and the best score so far."""
        best, trainer = self.progress.best_score, cast(Any, self.trainer)
        return self.validated.metrics(trainer.datamodule.points) | {
            **({INFORMATION_SCORE: 1 - best} if self.settings.by_information else {SCORE: best}),
            COMMON_SCORE: best,
            "val/current_score": self.validated.score(self.settings.layer_cost),
            "loss/skipped_steps": float(self.progress.skipped),
        }

    def _judge(self, measured: Validation, stage: str) -> None:
        # One rank's counts decide, so that all ranks save and restore in the same rounds.
        self.validated, progress = self.trainer.strategy.broadcast(measured), self.progress
        self.val_ser = self.validated.ser()
        loss, self._losses = statistics.fmean(self._losses or [math.nan]), []
        headline = self.validated.headline()
        row = {"step": progress.steps, "stage": stage, "loss": loss, "headline": headline}
        score = self.validated.score(self.settings.layer_cost)
        now, best = score, progress.best_score
        if (survival := self.validated.survival_loss()) is not None:
            # The readout is fitted last, so until then its information would favour the start.
            now = row["survival"] = survival
            best = min((x.get("survival", math.inf) for x in progress.history), default=math.inf)
        progress.history.append(row)
        progress.rounds_without_gain = 0 if now < best else progress.rounds_without_gain + 1
        if now <= best or not progress.best_state:
            progress.best_round, progress.best_score = progress.rounds, score
            progress.best_state = self.snapshot()

    def _stop_early(self, ended: Round) -> None:
        """Drop the rest of a stage that has run out of patience. The next one still runs."""
        progress, patience = self.progress, self.settings.patience
        if self._phase(ended.stage, ended.steps.start).layers.stop < self.detector.period:
            progress.rounds_without_gain = 0  # The layers that are still to come may gain.
        if patience and progress.rounds_without_gain >= patience and not self.ended_stage:
            progress.stopped_at[ended.stage] = ended.steps.stop
            self.rounds = self.settings.rounds(progress.stopped_at)
        self.trainer.should_stop |= progress.rounds == len(self.rounds)
        if self.ended_stage:
            progress.rounds_without_gain = 0

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        schedule = replace(self.detector.schedule(), provenance=self.provenance)
        checkpoint["unfold"] = checkpoint.get("unfold", {}) | {
            **schedule_entries(schedule),
            "buffers": dict(self.named_buffers()),
            "progress": asdict(self.progress),
            "probe": probe(self.detector, self.trainer.datamodule),  # type: ignore[attr-defined]
        }

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        """Go on from a checkpoint. `setup` then tells Lightning and its callbacks of it."""
        self.load_state_dict(checkpoint["unfold"].get("buffers", {}) | checkpoint["state_dict"])
        self.progress = Progress(**checkpoint["unfold"]["progress"])
        self.rounds = self.settings.rounds(self.progress.stopped_at)
        self._checkpoint = dict(checkpoint)
