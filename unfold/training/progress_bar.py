"""One progress bar for each stage."""

from typing import Any

from lightning import Callback, Trainer
from tqdm.auto import tqdm

from unfold.training.settings import STAGE_NAMES


class StageBars(Callback):
    """Shows the steps of a stage, the last validation's result, and skipped steps."""

    def __init__(self) -> None:
        self.bar: tqdm[Any] | None = None

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        stage, steps = module.round
        if self.bar is None:
            total = module.settings.stages[stage].steps
            hidden = not trainer.is_global_zero
            look: dict[str, Any] = {"unit": "step", "mininterval": 0.5, "disable": hidden}
            self.bar = tqdm(desc=STAGE_NAMES[stage], total=total, initial=steps.start, **look)

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        assert self.bar is not None
        self.bar.update()

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        assert self.bar is not None
        progress = module.progress
        skipped = f", {progress.skipped} steps skipped" if progress.skipped else ""
        measure = "MI" if module.settings.by_information else "SER"
        shown = f"val {measure} {module.validated.headline():.3g}{skipped}"
        if progress.history[-1]["stage"] in progress.stopped_at:
            shown += ", stopped early"
        self.bar.set_postfix_str(shown, refresh=False)
        if module.ended_stage:
            self.on_exception()

    def on_exception(self, *_: Any, **__: Any) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = None

    on_train_end = on_exception
