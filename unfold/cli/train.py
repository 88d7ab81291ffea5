"""unfold-train: train a detector, export its schedule, and compare it on test drops."""

import shlex

from omegaconf import DictConfig

from unfold.cli.launch import launch
from unfold.evaluation.gain import answer
from unfold.evaluation.table import table
from unfold.export.writing import only_json_holds
from unfold.runs import folder as folders
from unfold.runs import snr
from unfold.runs.config import Config, data_overrides
from unfold.runs.request import Request
from unfold.runs.training import Run, log_folder, trained


def main() -> None:
    """Run the command."""
    launch("train", train)


def train(composed: DictConfig) -> float | None:
    """Run one job, print its table, the next commands and its answer, and return its score."""
    if (run := trained(composed, request := Request.running())) is None:
        return None
    results = run.results.results
    numbered = any("@" in row["detector"] for row in results.rows)
    legend = "(@n: untrained at n layers; otherwise at 300. tuned: with the best constant values)"
    print(f"\n{legend}" * numbered + f"\n{table(results)}")
    if request.job_folder is None:
        _print_next(run, folders.read_config(run.folder))
    print(f"\nThe figure is {run.folder / 'summary.png'}.\n{answer(results)}", flush=True)
    return run.score


def _print_next(run: Run, config: Config) -> None:
    schedule = run.folder / "schedule.json"
    targets = (config[group]["_target_"].rpartition(".")[0] for group in ("model", "data"))
    modules = list(dict.fromkeys(name for name in targets if not name.startswith("unfold.")))
    keys = [
        f"schedule={schedule}",
        *([f"imports=[{','.join(modules)}]"] if modules else []),
        *data_overrides(config["data"]),
        f"snr_db={snr.as_text(list(dict.fromkeys(row['snr_db'] for row in run.results.rows)))}",
    ]
    exporting = [
        schedule,
        run.folder / ("copy.json" if only_json_holds(run.detector.schedule()) else "schedule.h"),
        *(f"--imports={name}" for name in modules),
    ]
    print(
        f"\nThe schedule is {schedule}. Next:",
        shlex.join([folders.tool("tensorboard"), "--logdir", str(log_folder(run.folder))]),
        folders.command("evaluate", *keys, "detectors=[guided,soft,search,ep,lmmse]"),
        folders.command("export", *exporting),
        folders.command("inspect", run.folder, *(key for key in keys if "imports=" in key)),
        sep="\n  ",
    )
    if run.detector.algorithm not in ("apsm_guided", "apsm_search", "apsm_soft"):
        print(
            "If factorising each channel is affordable, two shipped detectors in that comparison "
            "need no training: `guided` for LLRs, and `search` for the fewest symbol errors."
        )
