"""All points of an evaluation, each on disk as it grows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from unfold.channels.files.source import Files
from unfold.evaluation.count_files import DetectorCounts, read_counts, rows_of, write_counts
from unfold.evaluation.crossing import next_point
from unfold.evaluation.point import Link, Point
from unfold.evaluation.results import TARGETS, Results, by_detector, with_ebn0
from unfold.process_group import ProcessGroup


@dataclass
class Campaign:
    """Fills `results` with what it lacks. Only the first process of the `group` has the `folder`.

    Rows that an earlier release stored have no counts. They stay, unless there is to be a
    `recount`, or another detector must join them on the same samples.
    """

    link: Link
    results: Results
    folder: Path | None
    group: ProcessGroup
    recount: bool = False

    def run(self, snr_db: Sequence[float], *, refine: bool = False) -> None:
        """Measure these points, and with `refine` more of them around each crossing."""
        results = self.results
        self.measure(snr_db)
        while refine:
            curves = by_detector(results.rows).values()
            if (between := next_point(curves, results.rate, TARGETS[results.rate])) is None:
                break
            self._measure(between)
        if refine:
            results.rows.sort(key=lambda row: row["snr_db"])
        self.finish()

    def measure(self, snr_db: Sequence[float]) -> None:
        """Measure these points, and leave the results marked as unfinished."""
        for point in dict.fromkeys([*snr_db, *(row["snr_db"] for row in self.results.rows)]):
            self._measure(point)

    def finish(self) -> None:
        """Write the results as finished."""
        self._write(unfinished=False)

    def _measure(self, snr_db: float) -> None:
        link, folder = self.link, self.folder
        stored = self.group.from_first(lambda: read_counts(folder, snr_db) if folder else [])
        labels = {row["detector"] for row in self.results.rows if row["snr_db"] == snr_db}
        if not stored and labels >= link.detectors.keys() and not self.recount:
            self.results.rows = with_ebn0(self.results.rows, ebn0_shift(link))
            return
        # Another seed gives a model other drops, and a file the same ones.
        drop_set = "" if isinstance(link.source, Files) else str(getattr(link.source, "seed", ""))
        known = {entry.detector: entry for entry in stored}
        per_detector = [
            known.get(x) or DetectorCounts(x, link.settings.seed, drop_set) for x in link.detectors
        ]
        others = [entry for entry in stored if entry.detector not in link.detectors]

        def save() -> None:
            if folder:
                write_counts(folder, snr_db, [*per_detector, *others])

        if self.results.rows:
            self._write(unfinished=True)
        Point(link, snr_db, per_detector, self.group).complete(save)
        self.results.put(with_ebn0(rows_of(per_detector, snr_db), ebn0_shift(link)))

    def _write(self, *, unfinished: bool) -> None:
        about = {key: x for key, x in self.results.provenance.items() if key != "unfinished"}
        self.results.provenance = about | ({"unfinished": True} if unfinished else {})
        if self.folder:
            self.results.write(self.folder)


def ebn0_shift(link: Link) -> float:
    """Return the SNR less Eb/N0, in dB."""
    return 10 * math.log10(link.information_bits)
