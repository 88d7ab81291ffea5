"""One run of TensorBoard, in which no step appears twice."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams


class EventLog:
    """A resumed run repeats its last steps with the same values, so it leaves those on disk out.

    The folder `copy` gets all of it too, but for the description.
    """

    def __init__(self, folder: Path, copy: Path | None = None) -> None:
        self.last_step: dict[str, int] = {}
        for path in folder.glob("events.out.tfevents.*"):
            for event in LegacyEventFileLoader(str(path)).Load():
                for value in event.summary.value:
                    self.last_step[value.tag] = max(event.step, self.last_step.get(value.tag, 0))
        self.writer = SummaryWriter(folder)
        self.logs: list[EventLog] = [self, *([EventLog(copy)] if copy else [])]

    def scalar(self, tag: str, value: Any, step: int) -> None:
        """Add a point to a chart."""
        for writer in self._lacking(tag, step):
            writer.add_scalar(tag, value, step)

    def figure(self, tag: str, figure: Figure, step: int) -> None:
        """Add an image."""
        for writer in self._lacking(tag, step):
            writer.add_figure(tag, figure, step, close=False)

    def describe(
        self, hyperparameters: dict[str, Any], metric: str, config: str, *more: str
    ) -> None:
        """Give the run its row in HParams, with `more` metrics, and its config in Text."""
        if "config/text_summary" not in self.last_step:
            for summary in hparams(hyperparameters, dict.fromkeys((metric, *more), 0)):
                self.writer._get_file_writer().add_summary(summary)
            self.writer.add_text("config", f"```yaml\n{config}```")

    def flush(self) -> None:
        """Put all on disk."""
        for log in self.logs:
            log.writer.flush()

    def close(self) -> None:
        """End the run's files."""
        for log in self.logs:
            log.writer.close()

    def _lacking(self, tag: str, step: int) -> list[Any]:
        return [log.writer for log in self.logs if step > log.last_step.get(tag, -1)]
