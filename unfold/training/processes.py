"""This process's place among those that torchrun or Slurm started."""

import os


def launched_outside() -> bool:
    """Tell whether a launcher runs the same command in several processes."""
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "1")
    return "TORCHELASTIC_RUN_ID" in os.environ or int(tasks) > 1


def is_first() -> bool:
    """Tell whether this process owns the run folder."""
    return not launched_outside() or os.environ.get("RANK", os.environ.get("SLURM_PROCID")) == "0"
