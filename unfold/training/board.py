"""What TensorBoard shows."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from lightning import Callback, Trainer
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from unfold.detectors.base import Detector
from unfold.detectors.catalogue import detector
from unfold.detectors.modes import evaluating
from unfold.evaluation import figures
from unfold.evaluation.counts import added_by_layer, depth_summary
from unfold.evaluation.monte_carlo import errors_by_layer
from unfold.export.document import to_document
from unfold.settings import flattened
from unfold.training.validation import Validation, validate

SCORE = "val/best_mean_ser"
HEADLINE = "0_ser/mean_on_validation"  # TensorBoard opens on the first name in the alphabet
INFORMATION_SCORE = "val/best_mean_information"
INFORMATION_HEADLINE = "0_information/mean_on_validation"
USUAL_KEYS = (
    *("model.layers", "modulation", "training.snr_db", "seed"),
    *(f"training.{x}.{key}" for x in ("backprop", "smoothed") for key in ("steps", "lr")),
    "training.backprop.loss",
)


class Board(Callback):
    """Writes a run for the learned detector and for each rival, so that they share each chart."""

    def __init__(
        self, folder: Path, hyperparameters: Mapping[str, Any], overrides: Sequence[str] = ()
    ) -> None:
        self.overrides = overrides
        self.folder = folder
        self.hyperparameters = hyperparameters
        self.writers: dict[str, SummaryWriter] = {}
        self.detectors: dict[str, Detector] = {}
        self.rivals: dict[str, Validation] = {}

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        self.detectors = {"learned": module.detector}
        if untrained := module.detector.untrained(module.detector.layers):
            self.detectors["untrained"] = untrained
        if by_information := module.settings.by_information:
            modulation = module.detector.constellation.name
            self.detectors |= {name: detector(name, modulation) for name in ("lmmse", "ep")}
        # A resumed run repeats the steps since its checkpoint; TensorBoard drops the old ones.
        purge = module.progress.steps + 1 if module.progress.steps else None
        self.writers = {
            name: SummaryWriter(self.folder / name, purge_step=purge) for name in self.detectors
        }
        score = INFORMATION_SCORE if by_information else SCORE
        for summary in hparams(_that_matter(self.hyperparameters, self.overrides), {score: 0}):
            self.writers["learned"]._get_file_writer().add_summary(summary)
        text = yaml.safe_dump(dict(self.hyperparameters), sort_keys=False, allow_unicode=True)
        self.writers["learned"].add_text("config", f"```yaml\n{text}```")
        if not module.progress.steps:
            self._add_validation(trainer, module)

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if writer := self.writers.get("learned"):
            step = module.progress.steps
            writer.add_scalar(f"loss/{batch.stage}", outputs["loss"], step)
            squares: defaultdict[str, float] = defaultdict(float)
            for name, norm in outputs["norms"].items():  # a network gets one chart
                short = name.removeprefix("sequences.").removesuffix(".offset")
                squares[short if name.endswith(".offset") else name.partition(".")[0]] += norm**2
            for name, square in squares.items():
                writer.add_scalar(f"gradient_norm_{batch.stage}/{name}", square**0.5, step)

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        if self.writers:
            self._add_validation(trainer, module)
            if module.ended_stage:
                self._add_figures(trainer, module)
            for each in self.writers.values():
                each.flush()

    def _add_validation(self, trainer: Any, module: Any) -> None:
        writer, step, data = self.writers["learned"], module.progress.steps, trainer.datamodule
        by_information = module.settings.by_information
        for name, each in self.writers.items():
            measured = module.validated if name == "learned" else self._rival(name, trainer, module)
            headline = INFORMATION_HEADLINE if by_information else HEADLINE
            each.add_scalar(headline, measured.headline(), step)
            for point, information in zip(data.points, measured.information(), strict=False):
                each.add_scalar(f"val_information/{point.name}", information, step)
            for point, ser in zip(data.points, measured.ser(), strict=True):
                each.add_scalar(f"val_ser/{point.name}", ser, step)
            for index, numbers in measured.diagnostics.items():
                for statistic, value in numbers.items():
                    each.add_scalar(f"val_{statistic}/{data.points[index].name}", value, step)
            for index, layers in measured.layers.items():
                for statistic, value in depth_summary(layers).items():
                    each.add_scalar(f"val_{statistic}/{data.points[index].name}", value, step)
        best = module.progress.best_score
        writer.add_scalar(*(INFORMATION_SCORE, 1 - best) if by_information else (SCORE, best), step)
        writer.add_scalar("loss/skipped_steps", module.progress.skipped, step)

    def _add_figures(self, trainer: Any, module: Any) -> None:
        writer, step, data = self.writers["learned"], module.progress.steps, trainer.datamodule
        middle = len(data.val_snr_db) // 2
        snr_db = data.val_snr_db[middle]
        rows = [
            {"detector": name, "snr_db": snr_db, "ser_by_layer": _ser_by_layer(x, trainer, middle)}
            for name, x in self.detectors.items()
        ]
        writer.add_figure("ser_by_layer", figures.ser_by_layer(rows), step, close=False)
        if module.detector.domains:
            schedules = {"learned": to_document(module.detector.schedule())}
            writer.add_figure("schedules", figures.schedules(schedules), step, close=False)

    def _rival(self, name: str, trainer: Any, module: Any) -> Validation:
        """A rival does not change, so it is measured once."""
        if name not in self.rivals:
            self.rivals[name] = validate(self.detectors[name], trainer.datamodule, module.device)
        return self.rivals[name]

    def on_train_end(self, *_: Any, **__: Any) -> None:
        for writer in self.writers.values():
            writer.close()
        self.writers = {}

    on_exception = on_train_end


def _ser_by_layer(traced: Detector, trainer: Any, point: int) -> list[float]:
    errors: list[int] = []
    symbols = 0
    for at, batch in trainer.val_dataloaders:
        if at == point:
            y, h, noise_var, s = trainer.strategy.batch_to_device(batch)
            with evaluating(traced):
                more = errors_by_layer(traced.constellation, traced.trace(y, h, noise_var), s)
            errors = added_by_layer(errors, more)
            symbols += s.numel()
    return [count / symbols for count in errors]


def _that_matter(config: Mapping[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """Return the keys of the command line, then the usual ones. HParams opens on the first few."""
    flat = {
        key: x if isinstance(x, int | float) else str(x) for key, x in flattened(config).items()
    }
    shown = {}
    for text in overrides:
        key, _, value = text.lstrip("+~").partition("=")
        if key not in ("run_dir", "resume", "data.cache_dir") and not key.startswith("hydra"):
            shown[key] = flat.get(key, value)
    groups = {name: str(flat.get(f"{name}._target_")).split(".")[-1] for name in ("model", "data")}
    usual = groups | {key: flat[key] for key in USUAL_KEYS if key in flat}
    return shown | {key: value for key, value in usual.items() if key not in shown}
