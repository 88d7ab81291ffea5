"""Add up evaluations that differ in their seed, and join those of other SNRs or detectors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unfold import released
from unfold.errors import UnfoldError
from unfold.evaluation.ledger import Track, read_tracks, rows_of, write_tracks
from unfold.evaluation.results import Results, Row, with_ebn0
from unfold.export.document import OPTIONAL
from unfold.runs.config import Config
from unfold.runs.sweep import jobs_in

DEFAULTS = {  # of the keys that set the system, for runs that are older than they are
    "split": "test",
    "link": "uncoded",
    "extra_layers": 0,
    "tolerance": None,
    "data.noise": "matrix",
    "data.pilots": None,
}
SAME_SYSTEM = ("seed", "cache_dir", "train_drops", "val_drops", "test_drops")  # keys of `data`


@dataclass(frozen=True)
class Part:
    """One of the runs."""

    folder: Path
    results: Results

    @property
    def config(self) -> Config:
        config: Config = self.results.provenance.get("config", {})
        return {**config, **config.get("test", {})}

    def system(self) -> Config:
        """Return all that two runs must share, by key."""
        config, about = self.config, self.results.provenance
        if "data" not in config:
            raise UnfoldError(f"{self.folder} lacks the config of its system; evaluate it again.")
        keys = {f"data.{key}": x for key, x in config["data"].items() if key not in SAME_SYSTEM}
        keys["data._target_"] = released.current(keys.get("data._target_"))
        keys |= {key: config[key] for key in DEFAULTS if key in config}
        if config.get("link") == "coded":
            coded = {"outer_iterations": 1} | config["coded"]
            keys |= {f"coded.{key}": x for key, x in coded.items() if key != "drops"}
        rows = self.results.rows
        sizes = {row["bits"] / row["symbols"] for row in rows if "bits" in row} or {
            row.get("code_n") for row in rows
        }
        return DEFAULTS | keys | {"modulation": _modulation(about, sizes)}


def schedule_values(document: Mapping[str, Any], *, coded: bool = False) -> Config:
    """Return what sets a schedule's errors. Uncoded, a release may give it another soft output."""
    ignored = ("format_version", "provenance", *(() if coded else OPTIONAL))
    return {key: x for key, x in document.items() if key not in ignored}


def merged(sources: Sequence[str]) -> tuple[Results, dict[float, list[Track]]]:
    """Return the results of all runs together, and their counts by SNR."""
    parts = [_part(folder) for source in sources for folder in _folders(source)]
    if not parts:
        raise UnfoldError("merge is empty; list the folders of finished evaluations.")
    first, schedules = parts[0], _schedules(parts)
    for part in parts[1:]:
        _check_same_system(first, part)
    results, counts = Results([], schedules, _provenance(parts)), {}
    for snr_db in sorted({row["snr_db"] for part in parts for row in part.results.rows}):
        rows, counts[snr_db] = _point(parts, snr_db)
        results.rows += rows
    shifts = [x for part in parts if (x := part.results.ebn0_shift) is not None]
    results.rows = with_ebn0(results.rows, shifts[0]) if shifts else results.rows
    return results, counts


def write_merged(results: Results, counts: Mapping[float, list[Track]], folder: Path) -> None:
    """Write the files of a run, which can be merged again."""
    for snr_db, tracks in counts.items():
        write_tracks(folder, snr_db, tracks)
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


def _modulation(about: Mapping[str, Any], sizes: set[Any]) -> Any:
    """The title names it. The oldest results have none, and tell it by their bits."""
    title = str(about.get("title", "")).split(", ")
    names = {1: "bpsk", 2: "qpsk", 4: "16qam", 6: "64qam", 8: "256qam"}
    return title[-2] if len(title) > 2 else names.get(min(sizes), min(sizes))


def _check_same_system(first: Part, other: Part) -> None:
    ours, theirs = first.system(), other.system()
    files = [part.results.provenance.get("channel_digest") for part in (first, other)]
    for key in ours | theirs:
        if ours.get(key) != theirs.get(key):
            raise UnfoldError(
                f"{first.folder} has {key}={ours.get(key)} and {other.folder} {key}="
                f"{theirs.get(key)}; merge only runs of one system."
            )
    if all(files) and files[0] != files[1]:
        raise UnfoldError(
            f"{first.folder} and {other.folder} read other matrices under the same data.path; "
            "merge only runs of one system."
        )


def _schedules(parts: Sequence[Part]) -> dict[str, Config]:
    owners: dict[str, Part] = {}
    for part in parts:
        for label, document in part.results.schedules.items():
            owner = owners.setdefault(label, part)
            pair, coded = (document, owner.results.schedules[label]), part.results.rate == "bler"
            if schedule_values(pair[0], coded=coded) != schedule_values(pair[1], coded=coded):
                raise UnfoldError(
                    f"{label} is another schedule in {owner.folder} than in {part.folder}; "
                    "evaluate them under labels of their own, as 'schedule={NAME:PATH}'."
                )
    return {label: owner.results.schedules[label] for label, owner in owners.items()}


def _provenance(parts: Sequence[Part]) -> Config:
    abouts = [dict(part.results.provenance) for part in parts]
    notes = dict.fromkeys(note for about in abouts for note in about.get("notes", ()))
    return abouts[0] | {"notes": list(notes), "merged": abouts}


def _point(parts: Sequence[Part], snr_db: float) -> tuple[list[Row], list[Track]]:
    found: dict[str, list[tuple[Part, Row, list[Track]]]] = {}
    for part in parts:
        stored = read_tracks(part.folder, snr_db)
        for row in (row for row in part.results.rows if row["snr_db"] == snr_db):
            own = [track for track in stored if track.detector == row["detector"]]
            found.setdefault(row["detector"], []).append((part, row, own))
    rows, tracks = [], []
    for label, entries in found.items():
        if len(entries) > 1:
            _check_additive(f"{label} at {snr_db:g} dB", entries)
        own = [track for _, _, each in entries for track in each]
        rows += rows_of(own, snr_db) if len(entries) > 1 else [entries[0][1]]
        tracks += own
    return rows, tracks


def _check_additive(what: str, entries: Sequence[tuple[Part, Row, list[Track]]]) -> None:
    owners: dict[int, Path] = {}
    for part, _, tracks in entries:
        for seed in [track.seed for track in tracks] or [part.config.get("seed", 0)]:
            if seed in owners:
                raise UnfoldError(
                    f"{owners[seed]} and {part.folder} both have {what} with seed={seed}, which "
                    "are the same symbols and noise; leave one out, or give it another seed."
                )
            owners[seed] = part.folder
    for part, _, tracks in entries:
        if not tracks:
            raise UnfoldError(
                f"{part.folder} lacks the errors of each drop, which the interval of {what} "
                "needs; evaluate it again, or merge it with runs of other SNRs or detectors."
            )
