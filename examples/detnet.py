"""DetNet (Samuel, Diskin and Wiesel, "Learning to Detect", 2019), as a user's own module.

python train.py --config-dir=examples/conf model=detnet data=iid data.antennas=8 data.users=4
"""

from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from unfold import UnfoldError
from unfold.apsm.sequences import POSITIVE, Domain
from unfold.detectors.gaussian import GaussianDetector
from unfold.detectors.unfolded import Unfolded
from unfold.system.problem import Problem


class DetNet(Unfolded, GaussianDetector):
    """q = x − δ (Gx − b),  z = ReLU(W₁ [q; v]),  x' = q + W₂ z,  v' = W₃ z.

    Unlike the paper's, a layer adds to q, and gives one estimate in the place of a one-hot code.
    """

    algorithm = "DetNet"
    domains: ClassVar[dict[str, Domain]] = {"delta": POSITIVE, "variance": POSITIVE}
    option_names = ("users", "width")

    def __init__(self, modulation: str, layers: int, users: int, width: int, **values: Any) -> None:
        super().__init__(modulation, layers, **values)
        self.users, self.width = users, width
        size = self.constellation.axes * users
        self.networks = nn.ModuleList(
            nn.Sequential(nn.Linear(2 * size, width), nn.ReLU(), nn.Linear(width, 2 * size))
            for _ in range(layers)
        )

    def check_size(self, antennas: int, users: int) -> None:
        if users != self.users:
            raise UnfoldError(f"This DetNet is for {self.users} users; train one for {users}.")

    def iterate(self, problem: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        x = v = torch.zeros_like(problem.b)
        for (delta, variance), network in zip(self.table(x), self.networks, strict=False):
            q = x - delta * problem.residual(x)[1]
            change, v = network(torch.cat([q, v], -1).float()).to(x).chunk(2, -1)
            x = q + change
            yield x, variance * problem.noise


def weighted_mse(output: Any, batch: Any, detector: DetNet) -> Tensor:
    """The paper's loss, in which a layer weighs the logarithm of its number."""
    error: Tensor = (output.estimate - batch.s).abs().square().mean()
    return error * torch.tensor(output.layer + 1).log()
