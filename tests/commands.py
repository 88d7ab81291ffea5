"""Run the commands as a user does."""

import json
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
TINY = [
    "experiment=quick",
    "data.antennas=16",
    "data.users=4",
    "model.layers=8",
    "training.backprop.steps=20",
    "training.smoothed.steps=20",
    "training.validate_every=10",
    "training.val_channels=100",
    "training.soft.channels=50",
    "test.max_vectors=1000",
]


def line(command, *arguments):
    return [sys.executable, str(ROOT / f"{command}.py"), *map(str, arguments)]


def run(command, *arguments, cwd=None):
    done = subprocess.run(
        line(command, *arguments), cwd=cwd, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done


def read(path):
    return json.loads(path.read_text())
