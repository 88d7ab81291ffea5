"""One run of TensorBoard, in which no step appears twice."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams


class EventLog:
    """A resumed run repeats its last steps with the same values, so it leaves those on disk out."""

    def __init__(self, folder: Path) -> None:
        self.last_step: dict[str, int] = {}
        for path in folder.glob("events.out.tfevents.*"):
            for event in LegacyEventFileLoader(str(path)).Load():
                for value in event.summary.value:
                    self.last_step[value.tag] = max(event.step, self.last_step.get(value.tag, 0))
        self.writer = SummaryWriter(folder)

    def scalar(self, tag: str, value: Any, step: int) -> None:
        """Add a point to a chart."""
        if self._is_new(tag, step):
            self.writer.add_scalar(tag, value, step)

    def figure(self, tag: str, figure: Figure, step: int) -> None:
        """Add an image."""
        if self._is_new(tag, step):
            self.writer.add_figure(tag, figure, step, close=False)

    def describe(self, hyperparameters: dict[str, Any], metric: str, config: str) -> None:
        """Give the run its row in HParams, and its config in Text."""
        if self._is_new("config/text_summary", 0):
            for summary in hparams(hyperparameters, {metric: 0}):
                self.writer._get_file_writer().add_summary(summary)
            self.writer.add_text("config", f"```yaml\n{config}```")

    def _is_new(self, tag: str, step: int) -> bool:
        return step > self.last_step.get(tag, -1)
