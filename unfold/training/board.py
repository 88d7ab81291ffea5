"""What TensorBoard shows."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from unfold.detectors.base import Detector
from unfold.detectors.catalogue import detector
from unfold.evaluation import figures
from unfold.evaluation.monte_carlo import added_by_layer, depth_summary, errors_by_layer
from unfold.export.document import to_document
from unfold.training.validation import Validation

SCORE = "val/best_mean_ser"
HEADLINE = "0_ser/mean_on_validation"  # TensorBoard opens on the first name in the alphabet
INFORMATION_SCORE = "val/best_mean_information"
INFORMATION_HEADLINE = "0_information/mean_on_validation"


class Board(Callback):
    """Writes a run for the learned detector and for each rival, so that they share each chart."""

    def __init__(self, folder: Path, hyperparameters: Mapping[str, Any]) -> None:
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
        for summary in hparams(_flat(self.hyperparameters), {score: 0}):
            self.writers["learned"]._get_file_writer().add_summary(summary)

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if writer := self.writers.get("learned"):
            step = module.progress.steps
            writer.add_scalar(f"loss/{batch.stage}", outputs["loss"], step)
            for name, norm in outputs["norms"].items():
                short = name.removeprefix("sequences.").removesuffix(".offset")
                writer.add_scalar(f"gradient_norm_{batch.stage}/{short}", norm, step)

    @torch.no_grad()
    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        if not self.writers:
            return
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
            for index, layers in measured.layers.items():
                for statistic, value in depth_summary(layers).items():
                    each.add_scalar(f"val_{statistic}/{data.points[index].name}", value, step)
        best = module.progress.best_score
        writer.add_scalar(*(INFORMATION_SCORE, 1 - best) if by_information else (SCORE, best), step)
        writer.add_scalar("loss/skipped_steps", module.progress.skipped, step)
        if module.ended_stage:
            middle = len(data.val_snr_db) // 2
            rows = [
                {
                    "detector": name,
                    "snr_db": data.val_snr_db[middle],
                    "ser_by_layer": _ser_by_layer(each, trainer, middle),
                }
                for name, each in self.detectors.items()
            ]
            writer.add_figure("ser_by_layer", figures.ser_by_layer(rows), step, close=False)
            schedules = {"learned": to_document(module.detector.schedule())}
            writer.add_figure("schedules", figures.schedules(schedules), step, close=False)
        for each in self.writers.values():
            each.flush()

    def _rival(self, name: str, trainer: Any, module: Any) -> Validation:
        """A rival does not change, so it is measured once."""
        if name not in self.rivals:
            self.rivals[name] = module.new_validation()
            for point, batch in trainer.val_dataloaders:
                constellation = trainer.datamodule.constellation_at(point)
                moved = trainer.strategy.batch_to_device(batch)
                self.rivals[name].add(self.detectors[name], point, moved, constellation)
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
            estimates = traced.trace(y, h, noise_var)
            errors = added_by_layer(errors, errors_by_layer(traced.constellation, estimates, s))
            symbols += s.numel()
    return [count / symbols for count in errors]


def _flat(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        if isinstance(value, Mapping):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value if isinstance(value, int | float) else str(value)
    return flat
