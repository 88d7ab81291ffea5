"""Slurm, imitated by its variables and a stand-in scontrol. All stays on the loopback address."""

import os
import socket
import time
from unittest.mock import patch

import torch
from commands import start
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return str(free.getsockname()[1])


def srun(tasks, *command, cwd, ranks=None, places=None, **variables):
    """Start the tasks of a step. scontrol appends its arguments to cwd/scontrol.log."""
    (scontrol := cwd / "bin/scontrol").parent.mkdir(exist_ok=True)
    scontrol.write_text(f'#!/bin/sh\necho "$@" >> "{cwd}/scontrol.log"\n')
    scontrol.chmod(0o755)
    step = {"JOB_ID": 77, "JOB_NAME": "job", "NTASKS": tasks, "STEP_NUM_TASKS": tasks}
    step |= {"NNODES": 1, "NODEID": 0} | variables
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    shared["PATH"] = f"{scontrol.parent}{os.pathsep}{os.environ['PATH']}"
    started = []
    for rank in ranks or range(tasks):
        place = {"PROCID": rank, "LOCALID": places[rank] if places else rank}
        own = {f"SLURM_{k}": str(v) for k, v in (step | place).items()}
        with patch.dict(os.environ, shared | own):
            started.append(start(*command, cwd=cwd))
    return started


def until(condition, *started):
    end = time.monotonic() + 200
    while not (value := condition()):
        assert all(x.process.is_alive() for x in started), [x.wait().stderr for x in started]
        assert time.monotonic() < end
        time.sleep(0.05)
    return value


def steps_done(folder):
    path = folder / "last.ckpt"
    return path.exists() and torch.load(path, weights_only=True)["unfold"]["progress"]["steps"]


def logged(folder):
    """Return the tag and the step of all that a TensorBoard run holds, with no purging."""
    files = (LegacyEventFileLoader(str(path)) for path in folder.glob("events.*"))
    return sorted(
        (x.tag, event.step) for f in files for event in f.Load() for x in event.summary.value
    )


def counts(rows):
    timeless = ({key: x for key, x in row.items() if "seconds" not in key} for row in rows)
    return {(row["detector"], row["snr_db"]): row for row in timeless}
