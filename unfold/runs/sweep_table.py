"""One table for all jobs of a sweep, and the score by which a job is chosen."""

import statistics
from collections.abc import Mapping
from pathlib import Path

from unfold.evaluation.results import Results, by_detector, one_error
from unfold.evaluation.table import notes, rows_text
from unfold.runs.identity import CHANNELS, Identity
from unfold.runs.sweep import Sweep, listed_jobs


def score_of(results: Results) -> float | None:
    """Return what a search keeps low. It comes from validation drops, and never from test drops.

    Of an evaluation it is the geometric mean of the first detector's error rates.
    """
    about, rate = results.provenance, results.rate
    if "validation" in about:
        return float(about["validation"]["score"])
    if about.get("config", {}).get("split") != "val":
        return None
    rows = next(iter(by_detector(results.rows).values()))
    return statistics.geometric_mean(row[rate] or one_error(row, rate) / 2 for row in rows)


def sweep_table(folder: Path) -> str:
    """Return the results by job, then the scores, then the jobs that have none and why."""
    sweep = Sweep(folder, "", [], "", listed_jobs(folder))
    finished = {job.label: x for job in sweep.jobs if (x := sweep.results(job))}
    width = max((len(job.label) for job in sweep.jobs), default=0)
    missing = [
        f"{job.label:{width}}  "
        + (f"failed: {cause}" if (cause := sweep.error(job)) else "not finished")
        for job in sweep.jobs
        if job.label not in finished
    ]
    said = [f"{label}: {note}" for label, results in finished.items() for note in notes(results)]
    parts = [
        *map(rows_text, _by_rate(finished)),
        _scores(finished),
        "\n".join(missing),
        "\n".join(f"Note: {note}" for note in (*said, *_changed_files(finished))),
    ]
    return "\n\n".join(filter(None, parts))


def _by_rate(finished: Mapping[str, Results]) -> list[Results]:
    """Of a training job, only the trained detector is shown."""
    tables: dict[str, Results] = {}
    for label, results in finished.items():
        trained = "training" in results.provenance.get("config", {})
        tables.setdefault(results.rate, Results(provenance=results.provenance)).rows += [
            row | {"detector": label if trained else f"{label}: {row['detector']}"}
            for row in results.rows
            if not trained or row["detector"] == "learned"
        ]
    return list(tables.values())


def _scores(finished: Mapping[str, Results]) -> str:
    scores = {label: x for label, each in finished.items() if (x := score_of(each)) is not None}
    if not scores:
        return ""
    measured_on = {_validation_data(finished[label]) for label in scores}
    if len(measured_on) == 1:
        heading = "Validation scores, the best first. Choose by these:"
        scores = dict(sorted(scores.items(), key=lambda item: item[1]))
    else:
        heading = "Validation scores. The jobs validate on different data, so none is the best:"
    width = max(map(len, scores))
    return "\n".join([heading, *(f"{label:{width}}  {x:.3e}" for label, x in scores.items())])


def _validation_data(results: Results) -> str:
    about = results.provenance
    points = about.get("validation", {}).get("on") or sorted({x["snr_db"] for x in results.rows})
    identity = Identity.of_results(results)
    drops = [identity.samples.get(key) for key in ("data.seed", "data.val_drops")]
    return repr((identity.system, identity.digests.get(CHANNELS), drops, points))


def _changed_files(finished: Mapping[str, Results]) -> list[str]:
    digests: dict[str, set[str]] = {}
    for results in finished.values():
        if digest := Identity.of_results(results).digests.get(CHANNELS):
            system = repr(results.provenance["config"]["data"])
            digests.setdefault(system, set()).add(digest)
    changed = any(len(each) > 1 for each in digests.values())
    return ["Some jobs read different channels from files of the same name."] * changed
