"""Time a step of evolution strategies for a user's perturbation, against the kernel.

The step has the size of the main job's: 24 members, 96 channels, 16 vectors and 100 layers.
"""

from functools import partial

import torch
from timing import seconds, transmission
from torch import Tensor

from unfold.apsm.sequences import Spec
from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.apsm.hooks import Layer
from unfold.detectors.unfolded import Unfolded

STARTS = {"mu": 1.8, "beta": 1.0, "tau": 0.01, "rho": 0.3}
MEMBERS = 24


class Restated(Apsm):
    """The paper's perturbation, as a user would write it."""

    algorithm = "restated"

    def perturb(self, x: Tensor, layer: Layer) -> Tensor:
        tau = layer.values["tau"]
        return (self.constellation.nearest(x) - x).clamp(-tau, tau)


@torch.no_grad()
def main() -> None:
    inputs = transmission(96, 16)[:3]
    specs = {name: Spec(x, learn="knots") for name, x in STARTS.items()}
    stock, own = (kind("16qam", 100, **specs) for kind in (Apsm, Restated))  # type: ignore[arg-type]
    members = {name: 0.15 * torch.randn(MEMBERS, len(x)) for name, x in stock.named_parameters()}
    rivals = {
        "the kernel": partial(stock.population_estimate, members, *inputs),
        "a hook, as one batch": partial(own.population_estimate, members, *inputs),
        "a hook, in turn": partial(Unfolded.population_estimate, own, members, *inputs),
    }
    times = seconds(rivals, rounds=7)
    print(f"{torch.get_num_threads()} threads")
    for name, each in times.items():
        print(f"{name:22}{1000 * each:8.0f} ms{each / times['the kernel']:7.1f} times the kernel's")


if __name__ == "__main__":
    main()
