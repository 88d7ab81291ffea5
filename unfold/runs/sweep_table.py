"""The tables with which a sweep ends, and the score by which a job is chosen."""

import statistics
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from unfold.detectors.apsm.detector import TUNED
from unfold.evaluation.report import write_tables
from unfold.evaluation.results import Results, Row, by_detector, one_error, write_csv
from unfold.evaluation.styles import family
from unfold.evaluation.swept import Swept, averaged, label_without, with_config, with_keys
from unfold.evaluation.table import notes, rows_text
from unfold.export.checkpoint import read_checkpoint
from unfold.runs.identity import CHANNELS, Identity
from unfold.runs.sweep import Sweep, listed_jobs
from unfold.runs.sweep_results import Finished, combined, is_training, joined
from unfold.settings import flattened

GAIN = ("gain_db", "gain_db_low", "gain_db_high")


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
    swept = {job.label: job.swept for job in sweep.jobs}
    jobs = [(job, finished[job.label]) for job in sweep.jobs if job.label in finished]
    scores = {job.label: _score(results, sweep.folder / job.folder) for job, results in jobs}
    tables = _by_rate(jobs)
    means = (averaged(with_config(table, {"over": "seed"})) for table in tables)
    parts = [
        *map(rows_text, tables),
        *(f"Means over the seeds:\n{rows_text(x)}" for x in means if "over" in x.rows[0]),
        _scores(finished, swept, scores),
        "\n".join(missing),
        "\n".join(f"Note: {note}" for note in (*said, *_changed_files(finished))),
    ]
    return "\n\n".join(filter(None, parts))


def write_summary(sweep: Sweep) -> dict[str, str]:
    """Write summary.csv and results.tex. Return the `over` and the `x` that suit the sweep."""
    rows, rates = list[Row](), set()
    for job in sweep.jobs:
        if not (results := sweep.results(job)):
            rows.append({"job": job.folder, "failure": sweep.error(job) or "not finished"})
            continue
        rates.add(results.rate)
        more = {"validation_score": _score(results, sweep.folder / job.folder)}
        for name, gain in results.provenance.get("gain_db", {}).items():
            more |= zip(GAIN, gain, strict=True) if gain and family(name) == TUNED else ()
        rows += [{"job": job.folder} | row | more for row in _own_rows(results)]
    swept = {job.folder: job.swept for job in sweep.jobs}
    write_csv(with_keys(rows, swept, "job"), sweep.folder / "summary.csv")
    keys = dict.fromkeys(key for job in sweep.jobs for key in job.swept)
    chosen = {"over": "seed"} if "seed" in keys else {}
    if len(rates) == 1:
        write_tables(with_config(combined(sweep.folder), chosen), sweep.folder)
    others = [key for key in keys if key not in ("seed", "snr_db", "ebn0_db")]
    return chosen | ({"x": others[0]} if others else {})


def _own_rows(results: Results) -> list[Row]:
    """Of a training job, only the trained detector is shown."""
    return [row for row in results.rows if row["detector"] == "learned" or not is_training(results)]


def _by_rate(jobs: Finished) -> list[Results]:
    own = [(job, replace(results, rows=_own_rows(results))) for job, results in jobs]
    rates = dict.fromkeys(results.rate for _, results in own)
    return [joined([each for each in own if each[1].rate == rate]) for rate in rates]


def _score(results: Results, folder: Path) -> float | None:
    """A training of release 0.4 has its score only in its checkpoint, and only that of errors."""
    last = folder / "last.ckpt"
    if (score := score_of(results)) is not None or not is_training(results):
        return score
    if "mutual_information" in results.rows[0] or not last.exists():
        return None
    return float(read_checkpoint(last.read_bytes())["unfold"]["progress"]["best_score"])


def _scores(
    finished: Mapping[str, Results], swept: Swept, known: Mapping[str, float | None]
) -> str:
    """Jobs that differ only in their seed are ranked as one, unless all jobs do."""
    groups: dict[str, list[tuple[float, str]]] = {}
    for job, results in finished.items():
        if (score := known[job]) is not None:
            label = label_without(swept[job], "seed") if swept[job].keys() > {"seed"} else job
            groups.setdefault(label, []).append((score, _validation_data(results)))
    if not groups:
        return ""
    scores = {label: [score for score, _ in group] for label, group in groups.items()}
    if unknown := [job for job, score in known.items() if score is None]:
        heading = f"Validation scores. {'; '.join(unknown)} has none, so none is the best:"
    elif len({frozenset(data for _, data in group) for group in groups.values()}) == 1:
        heading = "Validation scores, the best first. Choose by these:"
        scores = dict(sorted(scores.items(), key=lambda item: statistics.fmean(item[1])))
    else:
        heading = "Validation scores. The jobs validate on different data, so none is the best:"
    lines, width = [heading], max(map(len, scores))
    for label, each in scores.items():
        spread = f"  mean of {len(each)} seeds, SD {statistics.stdev(each):.1e}" if each[1:] else ""
        lines.append(f"{label:{width}}  {statistics.fmean(each):.3e}{spread}")
    return "\n".join(lines)


def _validation_data(results: Results) -> str:
    """Return all that two scores must share to compare, as the config of any release tells it."""
    config, identity = results.provenance["config"], Identity.of_results(results)
    keys = flattened(config) | identity.samples
    on = [sorted(identity.system.items()), keys.get("data.seed"), keys.get("data.val_drops")]
    if not is_training(results):
        return repr(
            (on, identity.digests.get(CHANNELS), sorted({x["snr_db"] for x in results.rows}))
        )
    training = config["training"]
    on += [training.get(key) for key in ("val_points", "val_channels", "vectors", "mix")]
    on += [
        [float(x) for x in training["snr_db"]],
        "layers_mean" in results.rows[0] and training["layer_cost"],
    ]
    judge = results.provenance.get("validation", {}).get("on", {}).get("judge", "errors")
    return repr((on, results.provenance.get("channels_sha256"), judge))


def _changed_files(finished: Mapping[str, Results]) -> list[str]:
    digests: dict[str, set[str]] = {}
    for results in finished.values():
        if digest := Identity.of_results(results).digests.get(CHANNELS):
            system = repr(results.provenance["config"]["data"])
            digests.setdefault(system, set()).add(digest)
    changed = any(len(each) > 1 for each in digests.values())
    return ["Some jobs read different channels from files of the same name."] * changed
