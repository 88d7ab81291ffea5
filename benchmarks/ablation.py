"""What each part of `search` is worth, and what wrong inputs cost it. Run it when idle.

The variants change the shipped schedule without retraining, and use validation drops.
"""

import math
from dataclasses import replace
from functools import partial

import torch
import yaml
from timing import batch, seconds

import unfold
from unfold.channels.link import Batch
from unfold.channels.tr38901 import Tr38901
from unfold.constellation import Constellation
from unfold.detectors.base import Detector
from unfold.detectors.search.detector import ApsmSearch
from unfold.export.reading import build, read_schedule
from unfold.resources import resource_folder

QAM = Constellation("16qam")
SYSTEMS = {
    "default, 14 dB": (Tr38901(), 14, 3000),
    "8 × 4 array, 18 dB": (Tr38901(rows=8, columns=4), 18, 3000),
    "32 users, 24 dB": (Tr38901(users=32, val_drops=150), 24, 750),
}


def variants() -> dict[str, Detector]:
    """Return the shipped detector, and itself without each part."""
    shipped = read_schedule("search")
    options, cycle = shipped.options, shipped.layers
    model = yaml.safe_load((resource_folder("conf") / "model/apsm_search.yaml").read_text())
    del model["_target_"]

    def changed(**values: float) -> Detector:
        return build(replace(shipped, options={**options, **values}))

    # One layer that does not move, with the stop rescaled so that the restarts are as many.
    still = {name: [1e-6] for name in shipped.values}
    rescaled = {
        "offset": options["offset"] + options["slope"] * math.log(cycle),
        "max_layers": options["max_layers"] // cycle,
    }
    return {
        "`search`": build(shipped),
        "untrained values": ApsmSearch("16qam", **model).requires_grad_(False),
        "no first threshold: always branch": changed(gate=-40),
        "one round of branches": changed(restarts=1),
        "no branches": changed(restarts=0),
        "no layers": build(replace(shipped, values=still, options={**options, **rescaled})),
        "one round, no layers": changed(max_layers=0),
    }


def ser(detector: Detector, data: Batch, error_db: float = 0) -> float:
    """Return the symbol error rate, with the noise variance off by `error_db`."""
    x = detector(data.y, data.h, data.noise_var * 10 ** (error_db / 10))
    return float(QAM.wrong(x, data.s).float().mean())


if __name__ == "__main__":
    torch.set_num_threads(1)
    detectors, batches = variants(), [batch(*system, split="val") for system in SYSTEMS.values()]
    times = [
        seconds({name: partial(x, *data[:3]) for name, x in detectors.items()}, 3)
        for data in batches
    ]
    print(f"| Variant | {' | time | '.join(SYSTEMS)} | time |\n{'|---' * 7}|")
    whole = [ser(detectors["`search`"], data) for data in batches]
    for name, detector in list(detectors.items())[1:]:
        cells = (
            f"{ser(detector, data) / rate:.1f}× | {took[name] / took['`search`']:.1f}×"
            for data, rate, took in zip(batches, whole, times, strict=True)
        )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)

    rivals = [unfold.load("search"), unfold.detector("ep"), unfold.detector("kbest")]
    print("\n| Default system | `search` | `ep` | `kbest` |\n|---|---|---|---|")
    for error_db in (-3, 3, 10):
        rates = (f"{ser(each, batches[0], error_db):.1e}" for each in rivals)
        print(f"| 14 dB, `noise_var` off by {error_db} dB | {' | '.join(rates)} |")
    for error_db in (-20, -15):
        data = batch(Tr38901(estimation_error_db=error_db), 18, 3000, split="val")
        rates = (f"{ser(each, data):.1e}" for each in rivals)
        print(f"| 18 dB, estimation error of {error_db} dB | {' | '.join(rates)} |")
