"""What each part of the soft APSM is worth. Each variant is trained anew, and all take ten minutes.

They are trained on the default system and three others, and measured on validation drops.
"""

import contextlib
import io
import tempfile

import torch
from decibels import information
from timing import batch

import unfold
from unfold.channels.rayleigh import Rayleigh
from unfold.channels.tr38901 import Tr38901
from unfold.detectors.base import Detector

MIX = (
    "{data:uma,with:{rows:8,columns:4,train_drops:400},snr_db:[12,18]},"
    "{data:iid,with:{antennas:16},snr_db:[14,21]},"
    "{data:iid,with:{antennas:4,users:4},snr_db:[12,24]}"
)
COMMON = [
    *("model=apsm_soft", "training.snr_db=[8,13]", f"training.mix=[{MIX}]"),
    *("training.backprop.steps=600", "training.validate_every=600", "training.val_channels=40"),
    *("test.snr_db=10", "test.max_vectors=8"),
]
SYSTEMS = {
    "default, 10 dB": (Tr38901(), 10),
    "default, 12 dB": (Tr38901(), 12),
    "8 × 4 array, 15 dB": (Tr38901(rows=8, columns=4), 15),
    "iid 16 × 16, 18 dB": (Rayleigh(antennas=16), 18),
}


def frozen(name: str, value: float) -> list[str]:
    """Return the overrides that hold a sequence at one value."""
    return [f"model.{name}.init={value}", f"model.{name}.learn=frozen"]


VARIANTS = {
    "trained": [],
    "6 layers": ["model.layers=6"],
    "20 layers": ["model.layers=20"],
    "one stage": ["model.switch=0"],
    "β = 1": frozen("beta", 1),
    "no ρ": frozen("rho", 1e-9),
    "no damping": frozen("delta", 0) + frozen("epsilon", 0),
    "no Onsager term": frozen("omega", 0),
    "the last iterate, not an average": [*frozen("share", 1e-12), "model.share.growth=100"],
}


def trained(overrides: list[str]) -> Detector:
    """Return the detector of a quiet run."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        return unfold.train(*COMMON, *overrides, f"run_dir={folder}").detector


if __name__ == "__main__":
    torch.set_num_threads(1)
    batches = [batch(*system, 3000, 8, "val") for system in SYSTEMS.values()]

    def row(name: str, detector: Detector) -> None:
        cells = (f"{information(detector, data):.3f}" for data in batches)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)

    print(f"| Variant | {' | '.join(SYSTEMS)} |\n{'|---' * 5}|")
    row("`ep`", unfold.detector("ep"))
    row("untrained", trained(["training.backprop.steps=1", "training.backprop.lr=1e-12"]))
    for name, overrides in VARIANTS.items():
        row(name, trained(overrides))
