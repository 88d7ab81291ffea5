"""Add up evaluations that differ in their seed, and join those of other SNRs or detectors."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from unfold.errors import UnfoldError
from unfold.evaluation.count_files import DetectorCounts, read_counts, rows_of, write_counts
from unfold.evaluation.results import Results, Row, with_ebn0
from unfold.runs.config import Config
from unfold.runs.identity import CHANNELS, Identity, warn_unchecked
from unfold.runs.sweep import jobs_in


@dataclass(frozen=True)
class Part:
    """A finished run that goes into a merge."""

    folder: Path
    results: Results

    @property
    def config(self) -> Config:
        config: Config = self.results.provenance.get("config", {})
        return {**config, **config.get("test", {})}

    @cached_property
    def identity(self) -> Identity:
        return Identity.of_results(self.results)

    def system(self) -> Config:
        """Return all that two runs must share, by key."""
        if not (system := self.identity.system):
            raise UnfoldError(f"{self.folder} lacks the config of its system; evaluate it again.")
        return system


def merged(sources: Sequence[str]) -> tuple[Results, dict[float, list[DetectorCounts]]]:
    """Return the results of all runs together, and their counts by SNR."""
    parts = [_part(folder) for source in sources for folder in _folders(source)]
    if not parts:
        raise UnfoldError("merge is empty; list the folders of finished evaluations.")
    schedules = {label: x for part in parts for label, x in part.results.schedules.items()}
    results, counts = Results([], schedules, _provenance(parts, _common_identity(parts))), {}
    for snr_db in sorted({row["snr_db"] for part in parts for row in part.results.rows}):
        rows, counts[snr_db] = _point(parts, snr_db)
        results.rows += rows
    shifts = [x for part in parts if (x := part.results.ebn0_shift) is not None]
    results.rows = with_ebn0(results.rows, shifts[0]) if shifts else results.rows
    return results, counts


def write_merged(
    results: Results, counts: Mapping[float, list[DetectorCounts]], folder: Path
) -> None:
    """Write the files of a run, which can be merged again."""
    for snr_db, per_detector in counts.items():
        write_counts(folder, snr_db, per_detector)
    results.write(folder)


def _folders(source: str) -> list[Path]:
    path = Path(source).expanduser()
    path = path.parent if path.name == "results.json" else path
    return list(jobs_in(path).values()) or [path]


def _part(folder: Path) -> Part:
    if not (folder / "results.json").exists():
        remedy = "finish it with resume" if (folder / "config.yaml").exists() else "name a run"
        raise UnfoldError(f"{folder} has no results.json; {remedy}.")
    results = Results.read(folder / "results.json")
    if results.provenance.get("unfinished"):
        raise UnfoldError(f"{folder} is not finished; run resume={folder} first.")
    if str(results.provenance.get("versions", {}).get("apsm-unfold")).startswith("0.1."):
        for row in results.rows:  # these names then meant Sionna's detectors
            if row["detector"].partition("@")[0] in ("ep", "kbest"):
                row["detector"] = f"sionna_{row['detector']}"
    return Part(folder, results)


def _common_identity(parts: Sequence[Part]) -> Identity:
    system = [part.system() for part in parts].pop()
    for one, other in itertools.combinations(parts, 2):
        for key, ours, theirs in one.identity.conflicts(other.identity):
            said = f"{one.folder} has {key}={ours} and {other.folder} {key}={theirs}"
            said = said if ours != theirs else f"{one.folder} and {other.folder} differ in {key}"
            raise UnfoldError(f"{said}; merge runs of one system, with a label for each schedule.")
    if old := [part for part in parts if "identity" not in part.results.provenance]:
        names = {CHANNELS} if "data.path" in system else set()
        for part in old:
            labels = {f"the detector {row['detector']}" for row in part.results.rows}
            names |= labels - part.identity.digests.keys()
        warn_unchecked([part.folder for part in old], names)
    digests = {name: x for part in parts for name, x in part.identity.digests.items()}
    return Identity(system, {}, digests)


def _provenance(parts: Sequence[Part], identity: Identity) -> Config:
    abouts = [dict(part.results.provenance) for part in parts]
    notes = dict.fromkeys(note for about in abouts for note in about.get("notes", ()))
    swept = {label: x for about in abouts for label, x in about.get("swept", {}).items()}
    merged = {"notes": list(notes), "identity": identity.document(), "merged": abouts}
    return abouts[0] | merged | ({"swept": swept} if swept else {})


def _point(parts: Sequence[Part], snr_db: float) -> tuple[list[Row], list[DetectorCounts]]:
    found: dict[str, list[tuple[Part, Row, list[DetectorCounts]]]] = {}
    for part in parts:
        stored = read_counts(part.folder, snr_db)
        for row in (row for row in part.results.rows if row["snr_db"] == snr_db):
            own = [entry for entry in stored if entry.detector == row["detector"]]
            found.setdefault(row["detector"], []).append((part, row, own))
    rows, per_detector = [], []
    for label, entries in found.items():
        if len(entries) > 1:
            _check_additive(f"{label} at {snr_db:g} dB", entries)
        own = [entry for _, _, each in entries for entry in each]
        rows += rows_of(own, snr_db) if len(entries) > 1 else [entries[0][1]]
        per_detector += own
    return rows, per_detector


def _check_additive(what: str, entries: Sequence[tuple[Part, Row, list[DetectorCounts]]]) -> None:
    owners: dict[int, Path] = {}
    for part, _, per_detector in entries:
        for seed in [entry.seed for entry in per_detector] or [part.config.get("seed", 0)]:
            if seed in owners:
                raise UnfoldError(
                    f"{owners[seed]} and {part.folder} both have {what} with seed={seed}, which "
                    "are the same symbols and noise; leave one out, or give it another seed."
                )
            owners[seed] = part.folder
    for part, _, per_detector in entries:
        if not per_detector:
            raise UnfoldError(
                f"{part.folder} lacks the errors of each drop, which the interval of {what} "
                "needs; evaluate it again, or merge it with runs of other SNRs or detectors."
            )
