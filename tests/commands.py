"""Run the commands as a user does, each in a process of its own.

The processes are forked from a server that has done the slow imports once.
"""

import gc
import json
import multiprocessing
import os
import runpy
import shutil
import signal
import sys
import tempfile
from pathlib import Path

SERVER = multiprocessing.get_context("forkserver")
SERVER.set_forkserver_preload(["unfold.cli.train", "unfold.cli.evaluate", "unfold.training.fit"])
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


class Started:
    """A Python script that runs with the present environment."""

    def __init__(self, script, *arguments, cwd=None):
        self.folder = tempfile.TemporaryDirectory()
        script = shutil.which(script) or script  # A printed command may rely on PATH.
        given = [str(script), *map(str, arguments)], cwd or Path.cwd(), dict(os.environ)
        self.process = SERVER.Process(target=_main, args=(*given, Path(self.folder.name)))
        self.process.start()

    def wait(self, seconds=300):
        self.process.join(seconds)
        self.returncode = self.process.exitcode
        self.process.kill()
        assert self.returncode is not None, "it did not end"
        with self.folder as name:
            self.stdout, self.stderr = (Path(name, x).read_text() for x in "12")
        return self

    def succeeded(self):
        assert self.wait().returncode == 0, self.stderr
        return self


def _main(argv, cwd, environment, outputs):
    gc.freeze()  # A collection would copy every page that the server has filled.
    for number in (1, 2):
        os.dup2(os.open(outputs / str(number), os.O_WRONLY | os.O_CREAT), number)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = argv
    sys.path[:0] = filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    multiprocessing.set_start_method(None, force=True)
    if "TEST_WITHOUT_PLOTS" in environment:
        leave_out_plots()
    runpy.run_path(argv[0], run_name="__main__")


def leave_out_plots(replace=setattr):
    """Build each figure, but do not render it. That takes most of the time of a short run."""
    from unfold.evaluation import report
    from unfold.runs import closing
    from unfold.training.event_log import EventLog

    for owner, name in ((report, "save"), (closing, "save"), (EventLog, "figure")):
        replace(owner, name, lambda *_: None)


def start(command, *arguments, cwd=None):
    installed = Path(sys.executable).with_name(command)
    script = installed if command.startswith("unfold-") else ROOT / f"{command}.py"
    return Started(script, *arguments, cwd=cwd)


def run(command, *arguments, cwd=None):
    return start(command, *arguments, cwd=cwd).succeeded()


def read(path):
    return json.loads(path.read_text())
