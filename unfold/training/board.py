"""What TensorBoard shows."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from lightning import Callback, Trainer
from lightning.pytorch.loggers import Logger
from matplotlib.figure import Figure

from unfold.detectors.base import Detector
from unfold.detectors.catalogue import detector
from unfold.detectors.modes import evaluating
from unfold.evaluation import figures
from unfold.evaluation.counts import added_by_layer
from unfold.evaluation.monte_carlo import errors_by_layer
from unfold.export.document import to_document
from unfold.settings import flattened
from unfold.training.data import MimoData
from unfold.training.event_log import EventLog
from unfold.training.validation import COMMON_SCORE, INFORMATION_SCORE, SCORE, Validation, validate

USUAL_KEYS = (
    *("model.layers", "modulation", "training.snr_db", "seed"),
    *(f"training.{x}.{key}" for x in ("backprop", "smoothed") for key in ("steps", "lr")),
    "training.backprop.loss",
)


class Board(Callback, Logger):
    """Writes a run for the learned detector and for each rival, so that they share each chart.

    The learned one gets whatever the module or a callback passes to `log`.
    A job of a sweep has `swept` keys. Its learned detector is the run that `folder` itself names.
    Its `own_folder` gets a copy, which is laid out like that of a single run.
    `more_rivals` join those that the detector and the judge bring.
    """

    def __init__(
        self,
        folder: Path,
        hyperparameters: Mapping[str, Any],
        overrides: Sequence[str] = (),
        swept: Mapping[str, Any] | None = None,
        more_rivals: Mapping[str, Detector] | None = None,
        own_folder: Path | None = None,
    ) -> None:
        self.own_folder = own_folder if own_folder != folder else None
        self.more_rivals = dict(more_rivals or {})
        self.swept = dict(swept or {})
        self.overrides = overrides
        self.folder = folder
        self.hyperparameters = hyperparameters
        self.writers: dict[str, EventLog] = {}
        self.detectors: dict[str, Detector] = dict(self.more_rivals)
        self.rivals: dict[str, Validation] = {}

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        self.detectors = {"learned": module.detector}
        if untrained := module.detector.untrained(module.detector.layers):
            self.detectors["untrained"] = untrained
        if module.settings.by_information:
            modulation = module.detector.constellation.name
            self.detectors |= {name: detector(name, modulation) for name in ("lmmse", "ep")}
        self.detectors |= self.more_rivals
        self.writers = {name: self._log(name) for name in self.detectors}
        # HParams opens on the first five keys of the alphabet, so a sweep gives only its own.
        usual = _that_matter(self.hyperparameters, self.overrides)
        best = INFORMATION_SCORE if module.settings.by_information else SCORE
        text = yaml.safe_dump(dict(self.hyperparameters), sort_keys=False, allow_unicode=True)
        for log, shown in zip(self.writers["learned"].logs, (self.swept, usual), strict=False):
            log.describe(shown or usual, COMMON_SCORE, text, best)
        if not module.progress.steps:
            self.log_metrics(module.validation_metrics(), -1)
            self._add_rivals(trainer, module)

    @property
    def name(self) -> str:
        """As a logger it has no name and no version, so ModelCheckpoint uses the run's folder."""
        return ""

    version = name

    @property
    def experiment(self) -> Any:
        """The learned detector's `SummaryWriter`, in the first process."""
        return self.writers["learned"].writer if self.writers else None

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run has written its own."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """Lightning counts the steps before this one, and the charts count this one too."""
        for tag in metrics.keys() - {"epoch"} if self.writers else ():
            self.writers["learned"].scalar(tag, metrics[tag], (step or 0) + 1)

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        if self.writers:
            self._add_rivals(trainer, module)
            if module.ended_stage or trainer.should_stop:
                self._add_figures(trainer, module)
            for each in self.writers.values():
                each.flush()

    def _add_rivals(self, trainer: Any, module: Any) -> None:
        data = trainer.datamodule
        for name in self.writers.keys() - {"learned"}:
            for tag, value in self.rival(name, data, module.device).metrics(data.points).items():
                self.writers[name].scalar(tag, value, module.progress.steps)

    def _add_figures(self, trainer: Any, module: Any) -> None:
        writer, step, data = self.writers["learned"], module.progress.steps, trainer.datamodule
        middle = len(data.val_snr_db) // 2
        snr_db = data.val_snr_db[middle]
        rows = [
            {"detector": name, "snr_db": snr_db, "ser_by_layer": _ser_by_layer(x, trainer, middle)}
            for name, x in self.detectors.items()
        ]
        writer.figure("ser_by_layer", _for_a_card(figures.ser_by_layer(rows)), step)
        document = to_document(module.detector.schedule())
        if module.detector.domains:
            writer.figure("schedules", figures.schedules({"learned": document}), step)
        for name in figures.sequences_in({"learned": document}):
            kept = ("algorithm", "rho_unit", name)
            one = {"learned": {key: x for key, x in document.items() if key in kept}}
            writer.figure(f"schedules/{name}", _for_a_card(figures.schedules(one)), step)

    def add_final_score(self, score: float, history: Sequence[Mapping[str, Any]]) -> None:
        """Add the score of the exported detector, whose calibration follows the last step."""
        log = self._log("learned")
        log.scalar(COMMON_SCORE, score, history[-1]["step"] + 1 if history else 0)
        log.close()

    def _log(self, name: str) -> EventLog:
        shared = self.folder if self.swept and name == "learned" else self.folder / name
        return EventLog(shared, self.own_folder and self.own_folder / name)

    def rival(self, name: str, data: MimoData, device: Any = "cpu") -> Validation:
        """Return a rival's validation. A rival does not change, so it is measured once."""
        if name not in self.rivals:
            self.rivals[name] = validate(self.detectors[name], data, device)
        return self.rivals[name]

    def on_train_end(self, *_: Any, **__: Any) -> None:
        for each in self.writers.values():
            each.close()
        self.writers = {}

    on_exception = on_train_end


def _for_a_card(figure: Figure) -> Figure:
    """TensorBoard shrinks an image to about 300 pixels, so it must be drawn small."""
    (axes,), (legend,) = figure.axes, figure.legends
    legend.remove()
    if len(axes.lines) > 1:
        axes.legend(fontsize=9)
    figure.set(size_inches=(3.4, 2.6), dpi=200)
    return figure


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
    """Return the keys of the command line, and the usual ones."""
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
