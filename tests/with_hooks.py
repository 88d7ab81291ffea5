"""A user's perturbations and adaptations, as docs/guides/extend.md has them, and hostile ones."""

import torch
from torch import nn

from unfold.apsm.sequences import POSITIVE
from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.apsm.plus import ApsmPlus


class Restating:
    def perturb(self, x, layer):
        tau = layer.values["tau"]
        return (self.constellation.nearest(x) - x).clamp(-tau, tau)


class Restated(Restating, Apsm):
    algorithm = "restated"


class RestatedPlus(Restating, ApsmPlus):
    algorithm = "restated_plus"


class Wide(Apsm):
    """More numbers for each layer, which stand before the paper's."""

    algorithm = "wide"
    domains = {"width": POSITIVE, **Apsm.domains}  # noqa: RUF012

    def perturb(self, x, layer):
        d = self.constellation.nearest(x) - x
        return layer.values["tau"] * torch.tanh(d / layer.values["width"])


class Networks(Apsm):
    """A network for each layer, and one that they share."""

    algorithm = "networks"

    def __init__(self, modulation, layers, **more):
        super().__init__(modulation, layers, **more)
        self.nets = nn.ModuleList(nn.Linear(1, 1) for _ in range(layers))
        self.shared = nn.Linear(1, 1)

    def perturb(self, x, layer):
        return super().perturb(x, layer) + 0.01 * self.nets[layer.number](x[..., None])[..., 0]

    def adapt(self, x, layer):
        moved = (x - layer.previous).square().mean(-1, keepdim=True)
        return {"mu": layer.values["mu"] * (0.1 * self.shared(moved)).exp()}


class Hostility:
    """Huge, oscillating and out of the domain, in a way that the `seed` chooses."""

    def __init__(self, modulation, layers, seed=0, **more):
        super().__init__(modulation, layers, **more)
        self.seed = seed

    def perturb(self, x, layer):
        n = layer.number
        return [1e30 * x.sign(), (-1.5) ** n * (x + 9), torch.inf * (x + 9)][self.seed % 3]

    def adapt(self, x, layer):
        generator = torch.Generator().manual_seed(self.seed * 1000 + layer.number)
        choices = torch.tensor([-torch.inf, -5, 0, 1.9, 2, 7, 1e30, torch.inf])

        def drawn(name):
            shapes = [(), x.shape[:2], (*x.shape[:2], 1), *[x.shape] * (name != "rho")]
            shape = shapes[(self.seed + layer.number) % len(shapes)]
            return choices[torch.randint(8, shape, generator=generator)]

        return {name: drawn(name) for name in self.domains}


class Hostile(Hostility, Apsm):
    algorithm = "hostile"
    option_names = (*Apsm.option_names, "seed")


class HostilePlus(Hostility, ApsmPlus):
    algorithm = "hostile_plus"
    option_names = (*ApsmPlus.option_names, "seed")
