"""The counts of one SNR on disk, from which an evaluation goes on or is added to others."""

import io
import json
import zipfile
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from unfold.atomic import write_atomically
from unfold.errors import UnfoldError, check_version
from unfold.evaluation.counts import Counts
from unfold.evaluation.intervals import Tally
from unfold.evaluation.results import Row

FORMAT_VERSION = 1


@dataclass
class DetectorCounts:
    """One detector's counts on the samples of one `seed`, and on the set of drops `drop_set`.

    `whole` holds the first `chunks` chunks. A last one that the limit cut short is drawn in another
    way than a whole one, so it is kept apart as `tail`, of `tail_size`.
    """

    detector: str
    seed: int
    drop_set: str = ""
    chunks: int = 0
    whole: Counts = field(default_factory=Counts)
    tail_size: int = 0
    tail: Counts = field(default_factory=Counts)

    @property
    def done(self) -> int:
        """The chunks that it has counted, a short one included."""
        return self.chunks + bool(self.tail_size)


def rows_of(per_detector: Sequence[DetectorCounts], snr_db: float) -> list[Row]:
    """Return a row for each detector. Counts on the same drops share their bursts."""
    rows = []
    for detector in dict.fromkeys(entry.detector for entry in per_detector if entry.done):
        total, on_drops = Counts(), defaultdict[str, Counts](Counts)
        for entry in (entry for entry in per_detector if entry.detector == detector):
            shared = on_drops[entry.drop_set]
            shared.absorb(entry.whole)
            shared.absorb(entry.tail)
        for counts in on_drops.values():
            total.absorb(counts, new_drops=True)
        rows.append({"detector": detector, "snr_db": snr_db, **total.row()})
    return rows


def write_counts(folder: Path, snr_db: float, per_detector: Sequence[DetectorCounts]) -> None:
    """Write the file of an SNR, atomically. It holds no pickle."""
    arrays: dict[str, Any] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, Tally):
            arrays[name := f"tally_{len(arrays)}"] = value.as_array()
            return name
        return vars(value)

    text, out = json.dumps(list(per_detector), default=plain), io.BytesIO()
    np.savez_compressed(out, format_version=FORMAT_VERSION, tracks=text, **arrays)
    write_atomically(_path(folder, snr_db), out.getvalue())


def read_counts(folder: Path, snr_db: float) -> list[DetectorCounts]:
    """Return each detector's counts at an SNR; none if the folder has no such file."""
    if not (path := _path(folder, snr_db)).exists():
        return []
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            check_version("file of counts", archive["format_version"].item(), FORMAT_VERSION)
            return [
                DetectorCounts(
                    **fields | {key: _counts(fields[key], archive) for key in ("whole", "tail")}
                )
                for fields in json.loads(archive["tracks"].item())
            ]
    except UnfoldError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise UnfoldError(f"{path} is damaged; delete it, and resume that run.") from None


def _counts(fields: dict[str, Any], archive: Any) -> Counts:
    tallies = {rate: Tally.from_array(archive[name]) for rate, name in fields["tallies"].items()}
    layers = Counter({int(depth): count for depth, count in fields["layers"].items()})
    return Counts(tallies, fields["sums"], layers, fields["by_layer"], fields["facts"])


def _path(folder: Path, snr_db: float) -> Path:
    return folder / "counts" / f"{snr_db + 0.0:.9g}dB.npz"
