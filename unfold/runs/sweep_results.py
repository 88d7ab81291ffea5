"""The results of all jobs of a sweep as one set of rows."""

from collections.abc import Sequence
from pathlib import Path

from unfold.detectors.apsm.detector import TUNED
from unfold.errors import UnfoldError
from unfold.evaluation.results import Results, Row
from unfold.evaluation.styles import family
from unfold.runs.identity import CHANNELS, Identity
from unfold.runs.sweep import Job, Sweep, listed_jobs

Finished = Sequence[tuple[Job, Results]]


def is_training(results: Results) -> bool:
    """Tell whether these are the closing table of a training."""
    return "training" in results.provenance.get("config", {})


def combined(folder: Path) -> Results:
    """Return the rows of a sweep by SNR: first the jobs' own, then the rivals that they share."""
    sweep = Sweep(folder, "", [], "", listed_jobs(folder))
    jobs = [(job, results) for job in sweep.jobs if (results := sweep.results(job))]
    if len({results.rate for _, results in jobs}) != 1:
        raise UnfoldError(f"{folder} has no finished jobs of one link; redraw one of its jobs.")
    results = joined(jobs)
    missing = (job.label for job in sweep.jobs if job not in [each for each, _ in jobs])
    results.provenance["notes"].extend(f"{x} has no results and is left out." for x in missing)

    def place(row: Row) -> tuple[float, bool, bool, bool]:
        is_rival = (label := row["detector"]) not in results.provenance["swept"]
        is_other = is_rival and family(label) != TUNED
        return row["snr_db"], is_rival, is_other, is_rival and "@" not in label

    results.rows.sort(key=place)
    return results


def joined(jobs: Finished) -> Results:
    """Return the rows of jobs with one link, each under its job's label.

    A rival stands once, under its own name, if every training measured it on the same system.
    """
    rows: dict[tuple[str, float], Row] = {}
    schedules: dict[str, Row] = {}
    swept, shared = {}, _shared_rivals([results for _, results in jobs])
    for job, results in jobs:
        for row in results.rows:
            label = name = str(row["detector"])
            if is_training(results) and name == "learned":
                label, swept[job.label] = job.label, job.swept
            elif name not in shared:
                own = results.provenance.get("swept", {}).get(name, {"detector": name})
                swept[label := f"{job.label}: {name}"] = job.swept | own
            rows.setdefault((label, row["snr_db"]), row | {"detector": label})
            schedules |= {label: results.schedules[name]} if name in results.schedules else {}
    titles = {results.title for _, results in jobs}
    notes = [note for _, results in jobs for note in results.provenance.get("notes", ())]
    about = {
        "config": jobs[0][1].provenance.get("config", {}),
        "title": "Several systems" if len(titles) > 1 else titles.pop(),
        "notes": list(dict.fromkeys(notes)),
        "swept": swept,
    }
    return Results(list(rows.values()), schedules, about)


def _shared_rivals(jobs: list[Results]) -> set[str]:
    seen: dict[str, set[str]] = {}
    for results in filter(is_training, jobs):
        identity = Identity.of_results(results)
        for name in {str(row["detector"]) for row in results.rows} - {"learned"}:
            digests = [identity.digests.get(x) for x in (CHANNELS, f"the detector {name}")]
            seen.setdefault(name, set()).add(repr((identity.samples, digests)))
    one_system = len({repr(Identity.of_results(results).system) for results in jobs}) == 1
    return {name for name, kinds in seen.items() if one_system and len(kinds) == 1}
