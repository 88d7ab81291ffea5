"""results.json and results.csv."""

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from unfold.atomic import write_atomically
from unfold.errors import UnfoldError, check_version
from unfold.evaluation.crossing import Crossing, crossing
from unfold.export.text import cell, decode, parse_json

FORMAT_VERSION = 2
TARGETS = {"ser": (1e-2, 1e-3), "bler": (1e-1, 1e-2)}
Row = dict[str, Any]


@dataclass
class Results:
    """The rows of an evaluation, and all else that its plots need.

    A training also has a `curve`, which is its rows at more SNRs, and a `history` of validations.
    """

    rows: list[Row] = field(default_factory=list)
    schedules: dict[str, dict[str, Any]] = field(default_factory=dict)
    provenance: Mapping[str, Any] = field(default_factory=dict)
    curve: list[Row] = field(default_factory=list)
    history: list[Row] = field(default_factory=list)

    @property
    def title(self) -> str:
        """The channels, the modulation and the split, if the results name them."""
        return str(self.provenance.get("title", ""))

    @property
    def rate(self) -> str:
        """The error rate that the rows hold: "ser", or "bler" for a coded link."""
        return "bler" if self.rows and "bler" in self.rows[0] else "ser"

    @property
    def axis(self) -> str:
        """The column in which the points were given: "snr_db" or "ebn0_db"."""
        asked = self.chosen("ebn0_db") is not None
        return "ebn0_db" if asked and self.ebn0_shift is not None else "snr_db"

    @property
    def ebn0_shift(self) -> float | None:
        """The SNR less Eb/N0, in dB, if the rows have both."""
        if not self.rows or not all("ebn0_db" in row for row in self.rows):
            return None
        return float(self.rows[0]["snr_db"] - self.rows[0]["ebn0_db"])

    def chosen(self, key: str) -> Any:
        """Return a key of the config that made them, or None."""
        return self.provenance.get("config", {}).get(key)

    def crossings(self) -> dict[str, dict[str, Crossing | None]]:
        """Return where each detector reaches each target, if its points tell."""
        return {
            name: {f"{x:g}": crossing(rows, self.rate, x) for x in TARGETS[self.rate]}
            for name, rows in by_detector(self.rows).items()
        }

    def required_snr_db(self) -> dict[str, dict[str, float | None]]:
        """Return the SNRs of those crossings."""
        return {
            name: {target: x.snr_db if x else None for target, x in each.items()}
            for name, each in self.crossings().items()
        }

    def put(self, rows: Iterable[Row]) -> None:
        """Add rows, each in the place of any for the same detector and SNR."""
        known = {(row["detector"], row["snr_db"]): row for row in [*self.rows, *rows]}
        points = list(dict.fromkeys(snr_db for _, snr_db in known))
        self.rows = sorted(known.values(), key=lambda row: points.index(row["snr_db"]))

    def write(self, folder: Path) -> None:
        """Write results.json and results.csv into `folder`."""
        intervals = {
            name: {target: x and [x.low, x.high] for target, x in each.items()}
            for name, each in self.crossings().items()
        }
        document = {
            "format_version": FORMAT_VERSION,
            "required_snr_db": self.required_snr_db(),
            "required_snr_interval_db": intervals,
        } | {key: x for key, x in asdict(self).items() if x or key not in ("curve", "history")}
        write_atomically(folder / "results.json", json.dumps(document, indent=1) + "\n")
        write_csv(self.rows, folder / "results.csv")

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a results.json."""
        try:
            document = parse_json(decode(path.read_bytes()))
            document = document if isinstance(document, dict) else {}
            check_version("results file", document.get("format_version"), FORMAT_VERSION)
            results = cls(
                **{name: document[name] for name in cls.__dataclass_fields__ if name in document}
            )
            if not isinstance(results.rows, list) or not results.rows:
                raise UnfoldError("It has no rows; pass the results.json of an evaluation.")
            needed = {
                "detector",
                "snr_db",
                "errors",
                *(results.rate + end for end in ("", "_low", "_high")),
            }
            if not all(isinstance(row, dict) and needed <= row.keys() for row in results.rows):
                raise UnfoldError(f"Every row needs {', '.join(sorted(needed))}; evaluate again.")
        except OSError as error:
            raise UnfoldError(
                f"Cannot read {path}: {error.strerror}. Pass a results.json."
            ) from None
        except UnfoldError as error:
            raise UnfoldError(f"{path}: {error}") from None
        return results


def write_csv(rows: Sequence[Row], path: Path) -> None:
    """Write rows with a column for each of their keys, but for the lists by layer or by pass."""
    out = io.StringIO()
    columns = list({name: 0 for row in rows for name, x in row.items() if not isinstance(x, list)})
    lines = [[cell(row.get(name)) for name in columns] for row in rows]
    csv.writer(out, lineterminator="\n").writerows([list(map(cell, columns)), *lines])
    write_atomically(path, out.getvalue())


def averaged_over(rows: Iterable[Row]) -> str | None:
    """Return the key over which some of the rows are means, if any are."""
    return next((row["over"] for row in rows if "over" in row), None)


def by_detector(rows: Iterable[Row]) -> dict[str, list[Row]]:
    """Return each detector's rows by rising SNR."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row["detector"], []).append(row)
    return {name: sorted(group, key=lambda row: row["snr_db"]) for name, group in groups.items()}


def one_error(row: Row, rate: str) -> float:
    """Return the rate that a single error would have given."""
    chances = row.get({"ser": "symbols", "ber": "bits", "bler": "blocks"}[rate])
    return float(1 / chances if chances else row[f"{rate}_high"])


def with_ebn0(rows: Iterable[Row], shift_db: float) -> list[Row]:
    """Return the rows with Eb/N0 beside the SNR."""
    return [
        {
            "detector": row["detector"],
            "snr_db": row["snr_db"],
            "ebn0_db": round(row["snr_db"] - shift_db, 6),
        }
        | row
        for row in rows
    ]
