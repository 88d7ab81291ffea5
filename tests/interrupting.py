"""Detectors that send their own process a signal, at a moment that a test has chosen."""

import os
import signal
from contextlib import suppress
from pathlib import Path

from unfold.detectors.apsm.detector import Apsm
from unfold.evaluation import point

calls = 0


def _count():
    """A file named 1-SIGTERM@25 sends that signal to rank 1 in its 25th call, once."""
    global calls
    calls += 1
    rank = os.environ.get("RANK") or os.environ.get("SUBMITIT_LOCAL_GLOBALID") or "0"
    for order in Path().glob(f"{os.environ.get('SLURM_PROCID', rank)}-SIG*@{calls}"):
        with suppress(FileNotFoundError):  # another job has taken it
            order.unlink()
            os.kill(os.getpid(), signal.Signals[order.name[2:].partition("@")[0]])


class Interrupted(Apsm):
    def training_estimate(self, *arguments):
        _count()
        return super().training_estimate(*arguments)

    def population_estimate(self, *arguments):
        _count()
        return super().population_estimate(*arguments)


def matched_filter(y, h, noise_var):
    point.SAVE_SECONDS = 0
    _count()
    return (y @ h.conj()) / h.abs().square().sum(1, keepdim=True)
