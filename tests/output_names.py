"""List the names that a small training, evaluation, sweep and export leave behind.

Run it in an empty folder, with the root of a release: it prints that release's outputs.json.
"""

import csv
import json
import re
import sys
from pathlib import Path

import numpy as np
import onnx
import scipy.io
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_experiment_plugin_data

SYSTEM = ["data=iid", "data.antennas=8", "data.users=4"]
TRAIN = [*SYSTEM, "experiment=quick", "model.layers=4", "test.max_vectors=100"]
TRAIN += ["training.backprop.steps=4", "training.smoothed.steps=4", "training.val_channels=20"]
TRAIN += ["training.soft.channels=10"]
EVALUATE = [*SYSTEM, "snr_db=[8,10]", "max_vectors=100"]
CODED = ["link=coded", "coded.drops=2", "coded.ofdm_symbols=60", "detectors=[lmmse]"]
SUFFIXES = ("json", "csv", "npz", "mat", "h", "onnx")
COMMANDS = [
    ["train", *TRAIN, "run_dir=run"],
    ["train", *TRAIN, "model=apsm_soft", "run_dir=soft"],
    ["train", "-m", *TRAIN, "seed=0,1", "run_dir=sweep"],
    ["evaluate", *EVALUATE, "schedule=run", "detectors=[search,ep,kbest]", "run_dir=evaluation"],
    ["evaluate", *EVALUATE, *CODED, "run_dir=coded"],
    ["export", "run", *(f"export/apsm.{x}" for x in SUFFIXES)],
    ["export", "soft", *(f"export/soft.{x}" for x in SUFFIXES)],
    ["export", "uma8x4-16qam", "export/plus.onnx"],
]


def keys(tree, prefix=""):
    """Yield the dotted keys of all dictionaries, also of those in lists."""
    if isinstance(tree, dict):
        for key, value in tree.items():
            yield f"{prefix}{key}"
            yield from keys(value, f"{prefix}{key}.") if key != "config" else ()  # As config.yaml.
    elif isinstance(tree, list):
        for value in tree:
            yield from keys(value, prefix)


def events(path):
    log = EventAccumulator(str(path.parent)).Reload()
    yield from (tag for kind in ("scalars", "images", "tensors") for tag in log.Tags()[kind])
    if "_hparams_/experiment" in log.summary_metadata:
        content = log.PluginTagToContent("hparams")["_hparams_/experiment"]
        experiment = parse_experiment_plugin_data(content)
        yield from (f"metric {x.name.tag}" for x in experiment.metric_infos)
        yield from (f"hparam {x.name}" for x in experiment.hparam_infos)


def names_in(path):
    if path.name.startswith("events."):
        return events(path)
    if path.suffix == ".onnx":
        graph = onnx.load(path).graph
        return (x.name for x in (*graph.input, *graph.output, *graph.initializer))
    readers = {
        ".json": lambda: keys(json.loads(path.read_text())),
        ".yaml": lambda: keys(yaml.safe_load(path.read_text())),
        ".csv": lambda: next(csv.reader(path.read_text().splitlines())),
        ".npz": lambda: np.load(path).files,
        ".mat": lambda: (x for x in scipy.io.loadmat(path) if not x.startswith("__")),
        ".h": lambda: re.findall(r"\b(?:unfold|UNFOLD)_\w+", path.read_text()),
        ".ckpt": lambda: [*(x := torch.load(path))["unfold"], *x["state_dict"]],
    }
    return readers.get(path.suffix, list)() if path.name != "multirun.yaml" else []


def listed(folder):
    """Return the names in each file. An event file stands for its folder."""
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    return {
        re.sub(r"events\.out.*", "events", str(path.relative_to(folder))): sorted({*names_in(path)})
        for path in files
        if not path.name.startswith(".")
    }


if __name__ == "__main__":
    import importlib
    import multiprocessing

    sys.path.insert(0, sys.argv[1])
    for command, *sys.argv[1:] in COMMANDS:
        main = importlib.import_module(f"unfold.cli.{command}").main
        with open(sys.stderr.fileno(), "w", closefd=False) as sys.stdout:
            (process := multiprocessing.get_context("fork").Process(target=main)).start()
            process.join()
        assert not process.exitcode, command
    lines = (f"{json.dumps(name)}: {json.dumps(x)}" for name, x in listed(Path()).items())
    print("{\n" + ",\n".join(lines) + "\n}", file=sys.__stdout__)
