"""The counter of one detector, as release 0.3 had it."""

from unfold.channels.link import Batch
from unfold.channels.source import ChannelSet, Indices
from unfold.detectors.base import Detector
from unfold.evaluation.counts import Counts
from unfold.evaluation.intervals import Tally
from unfold.evaluation.monte_carlo import count_details, count_errors
from unfold.evaluation.results import Row


class Meter:
    """What is known of one detector at one SNR."""

    def __init__(self, detector: Detector, channels: ChannelSet, drops: int) -> None:
        self.detector = detector
        self.symbols = Tally(drops, channels.users)
        self.bits = Tally(drops, channels.users * detector.constellation.bits)
        self.counts = Counts({"ser": self.symbols, "ber": self.bits})

    def add(self, drops: Indices, batch: Batch) -> None:
        """Count errors."""
        self.counts.absorb(count_errors(self.detector, drops, batch))

    def add_details(self, batch: Batch) -> None:
        """Measure the mutual information, and the errors after each layer."""
        self.counts.absorb(count_details(self.detector, batch))

    def row(self) -> Row:
        """Return the results."""
        return self.counts.row()
