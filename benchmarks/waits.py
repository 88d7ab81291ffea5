"""How long users wait for a shared machine, and for the first install. Run it when idle."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

ROOT = Path(__file__).parent.parent


def seconds(commands: Sequence[Sequence[str]], folder: Path, settings: Mapping[str, str]) -> float:
    """Run the commands at once, and return the time until the last has ended."""
    start, environment = time.perf_counter(), {**os.environ, "MAKEFLAGS": "", **settings}
    jobs = [
        subprocess.Popen(x, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
        for x in commands
    ]
    if any([job.wait() for job in jobs]):  # noqa: C419  (all must be waited for)
        sys.exit(f"{' '.join(commands[0])} has failed.")
    return time.perf_counter() - start


def shared_machine() -> None:
    """Print the time of one short training and of two, as the commands wait and as OpenMP would."""
    waits = {"sleep soon": {}, "spin": {"GOMP_SPINCOUNT": "300000"}}

    def timed(jobs: int, wait: str) -> float:
        job = [sys.executable, str(ROOT / "train.py"), "experiment=quick"]
        with tempfile.TemporaryDirectory() as folder:
            return seconds([[*job, f"run_dir={n}"] for n in range(jobs)], Path(folder), waits[wait])

    rounds = [{wait: timed(1, wait) for wait in waits} for _ in range(2)]
    print("| Idle threads | One job, s | Two at once, s | Ratio |\n|---|---|---|---|")
    for wait in waits:
        one = min(each[wait] for each in rounds)
        print(f"| {wait} | {one:.1f} | ", end="", flush=True)
        print(f"{(two := timed(2, wait)):.1f} | {two / one:.2f} |", flush=True)


def first_install(commit: str) -> tuple[float, float]:
    """Return the times of `make train` in a new clone with no cache, and then of `make test`."""
    with tempfile.TemporaryDirectory() as folder:
        clone, settings = Path(folder, "clone"), {"UNFOLD_CACHE": f"{folder}/cache"}
        subprocess.run(["git", "clone", "-q", ROOT, clone], check=True)
        subprocess.run(["git", "-C", clone, "checkout", "-q", commit], check=True)
        train, test = (seconds([["make", x]], clone, settings) for x in ("train", "test"))
    return train, test


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commits", nargs="*", help="time the first install of these instead")
    if not (commits := parser.parse_args().commits):
        shared_machine()
    else:
        times = [first_install(commit) for commit in commits]
        print("| Commit | `make train`, s | `make test`, s |\n|---|---|---|")
        for commit, own in zip(commits, times, strict=True):
            cells = (f"{x:.0f} ({x / first:.2f}×)" for x, first in zip(own, times[0], strict=True))
            print(f"| {commit} | {' | '.join(cells)} |")
