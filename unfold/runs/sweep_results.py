"""The results of all jobs of a sweep as one set of rows, and the files with which a sweep ends."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from unfold.detectors.apsm.detector import TUNED
from unfold.errors import UnfoldError
from unfold.evaluation.report import write_tables
from unfold.evaluation.results import Results, Row, write_csv
from unfold.evaluation.styles import family
from unfold.evaluation.swept import with_keys
from unfold.runs.identity import CHANNELS, Identity
from unfold.runs.sweep import Sweep, listed_jobs
from unfold.runs.sweep_table import is_training, score_of


def combined(folder: Path) -> Results:
    """Return the rows of the finished jobs, each under its job's label.

    A rival stands once, under its own name, if every training measured it on the same system.
    """
    sweep = Sweep(folder, "", [], "", listed_jobs(folder))
    jobs = [(job, results) for job in sweep.jobs if (results := sweep.results(job))]
    if len({results.rate for _, results in jobs}) != 1:
        raise UnfoldError(f"{folder} has no finished jobs of one link; redraw one of its jobs.")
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
    notes += [
        f"{x.label} has no results and is left out." for x in sweep.jobs if not sweep.results(x)
    ]
    about = {
        "config": jobs[0][1].provenance.get("config", {}),
        "title": "Several systems" if len(titles) > 1 else titles.pop(),
        "notes": list(dict.fromkeys(notes)),
        "swept": swept,
    }
    rivals = [row for row in rows.values() if row["detector"] in shared]
    rivals.sort(key=lambda row: (family(row["detector"]) != TUNED, "@" not in row["detector"]))
    ordered = [*(row for row in rows.values() if row["detector"] not in shared), *rivals]
    return Results(sorted(ordered, key=lambda row: row["snr_db"]), schedules, about)


def write_summary(sweep: Sweep) -> dict[str, str]:
    """Write summary.csv and results.tex. Return the `over` and the `x` that suit the sweep."""
    rows, swept, rates = list[Row](), {}, set()
    for job in sweep.jobs:
        swept[job.folder] = job.swept
        if results := sweep.results(job):
            rates.add(results.rate)
            shown = [
                x for x in results.rows if x["detector"] == "learned" or not is_training(results)
            ]
            more = {"validation_score": score_of(results), **_gain(results.provenance)}
            rows += [{"job": job.folder} | row | more for row in shown]
        else:
            rows.append({"job": job.folder, "failure": sweep.error(job) or "not finished"})
    write_csv(with_keys(rows, swept, "job"), sweep.folder / "summary.csv")
    keys = dict.fromkeys(key for job in sweep.jobs for key in job.swept)
    chosen = {"over": "seed"} if "seed" in keys else {}
    if len(rates) != 1:
        return {}
    results = combined(sweep.folder)
    about = {**results.provenance, "config": results.provenance["config"] | chosen}
    write_tables(replace(results, provenance=about), sweep.folder)
    others = [key for key in keys if key not in ("seed", "snr_db", "ebn0_db")]
    return chosen | ({"x": others[0]} if others else {})


def _shared_rivals(jobs: list[Results]) -> set[str]:
    seen: dict[str, set[str]] = {}
    for results in filter(is_training, jobs):
        identity = Identity.of_results(results)
        for name in {str(row["detector"]) for row in results.rows} - {"learned"}:
            digests = [identity.digests.get(x) for x in (CHANNELS, f"the detector {name}")]
            seen.setdefault(name, set()).add(repr((identity.system, identity.samples, digests)))
    one_system = len({repr(Identity.of_results(results).system) for results in jobs}) == 1
    return {name for name, kinds in seen.items() if one_system and len(kinds) == 1}


def _gain(about: Mapping[str, Mapping[str, list[float] | None]]) -> Row:
    """Return the columns of the gain over the tuned rival, if a training has found one."""
    found = [x for name, x in about.get("gain_db", {}).items() if family(name) == TUNED and x]
    return (
        dict(zip(("gain_db", "gain_db_low", "gain_db_high"), *found, strict=True)) if found else {}
    )
