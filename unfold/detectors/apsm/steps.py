"""The paper's Algorithm 1, and APSM-plus. This code is the definition that the kernels follow."""

from functools import partial

import torch
from torch import Tensor

from unfold.apsm import perturbations, projections
from unfold.apsm.method import Map, polyak_length
from unfold.constellation import Constellation
from unfold.detectors.apsm.hooks import Hooks, Layer
from unfold.system.problem import Problem

COLUMNS = ("mu", "beta", "tau", "rho", "gamma", "cap", "taper")
TRAINING_TAPER = 0.5  # the width in half distances, for a detector that learns none


class Algorithm1:
    """The paper's layer, for one batch. It maps x, the x before it and its values to x′.

    v  = perturb(x),  in the paper clip(P_S(x) − x, −τ, τ)
    z  = x + β v
    Θ  = max(‖Hz − y‖² − ρ, 0),   g = 2 Hᵀ(Hz − y)
    x′ = P_B(z − μ Θ g / ‖g‖²)
    """

    hooks: Hooks | None = None  # those of an `Apsm`; the searches have none

    def __init__(self, constellation: Constellation, problem: Problem, rho_unit: str) -> None:
        self.constellation, self.problem = constellation, problem
        self.box = partial(projections.box, bound=constellation.outermost(problem.b))
        in_noise = rho_unit == "noise"
        self.rho_unit = problem.antennas * problem.noise_var if in_noise else problem.scale
        # Below this, the residual from G, b and ‖y‖² is rounding error, and Θ / ‖g‖² would be wild.
        self.floor = 8 * problem.eps * problem.energy.detach()

    def __call__(self, x: Tensor, previous: Tensor, values: Tensor, number: int = 0) -> Tensor:
        layer = self._adapt(x, previous, values, number)
        mu, beta, rho = (layer.values[name] for name in ("mu", "beta", "rho"))
        v = self._perturb(x, layer)
        z = x + beta * v
        theta, g = self.cost(z, rho)
        length = polyak_length(theta, (g * g).sum(-1, keepdim=True))  # Θ / ‖g‖²
        return self.box(torch.addcmul(z, mu * length, g, value=-1))

    def cost(self, z: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
        """Return the cost Θ, which is the residual above ρ, and its subgradient g."""
        residual, q = self.problem.residual(z)
        return (residual - (rho * self.rho_unit).clamp_min(self.floor)).relu(), 2 * q

    def perturbation_of(self, x: Tensor, tau: Tensor, taper: Tensor) -> Tensor:
        """Return the v of a layer that has no hooks."""
        return perturbations.l1(self.constellation.nearest(x) - x, tau)

    def _adapt(self, x: Tensor, previous: Tensor, values: Tensor, number: int) -> Layer:
        names = self.hooks.names if self.hooks else COLUMNS
        named = dict(zip(names, values.unbind(), strict=False))
        layer = Layer(number, named, previous, self.problem)
        return self.hooks.adapt(x, layer) if self.hooks else layer

    def _perturb(self, x: Tensor, layer: Layer) -> Tensor:
        if self.hooks:
            return self.hooks.perturb(x, layer)
        return self.perturbation_of(x, layer.values["tau"], layer.values["taper"])


class Tapered(Algorithm1):
    """The same, with a v that falls to zero at the decision boundaries. Backprop needs that."""

    def perturbation_of(self, x: Tensor, tau: Tensor, taper: Tensor) -> Tensor:
        d = self.constellation.nearest(x) - x
        weight = perturbations.taper(d, self.constellation.half_distance, taper)
        return perturbations.l1(d, tau) * weight

    def _perturb(self, x: Tensor, layer: Layer) -> Tensor:
        v = super()._perturb(x, layer)
        if not self.hooks:
            return v
        d, width = self.constellation.nearest(x) - x, self._width(x, layer)
        return v * perturbations.taper(d, self.constellation.half_distance, width)

    def _width(self, x: Tensor, layer: Layer) -> Tensor:
        return x.new_tensor(TRAINING_TAPER)


class Plus(Tapered):
    """APSM-plus adds inertia, a cap on the step, and a metric M.

    u  = x + γ (x − x₋)
    z  = u + β v(u)
    x′ = P_B(z − μ min(Θ / gᵀMg, c) M g)
    """

    def __init__(
        self, constellation: Constellation, problem: Problem, rho_unit: str, metric: Map
    ) -> None:
        super().__init__(constellation, problem, rho_unit)
        self.metric = metric

    def __call__(self, x: Tensor, previous: Tensor, values: Tensor, number: int = 0) -> Tensor:
        layer = self._adapt(x, previous, values, number)
        mu, beta, rho, gamma, cap = (layer.values[n] for n in ("mu", "beta", "rho", "gamma", "cap"))
        u = x + gamma * (x - previous)
        z = u + beta * self._perturb(u, layer)
        theta, g = self.cost(z, rho)
        p = self.metric(g)
        length = polyak_length(theta, (g * p).sum(-1, keepdim=True)).clamp_max(cap)
        return self.box(z - mu * length * p)

    def _width(self, x: Tensor, layer: Layer) -> Tensor:
        return layer.values["taper"]


def named_metric(name: str, problem: Problem, load: float = 0) -> Map:
    """Return g ↦ M g, for M = I, diag(G)⁻¹ or (G + load · diag(G))⁻¹."""
    if name == "identity":
        return lambda g: g
    diagonal = problem.diagonal.clamp_min(problem.eps)
    if name == "diagonal":
        weight = 1 / diagonal
        return lambda g: g * weight
    inverse = problem.loaded_inverse(load * diagonal)
    return lambda g: g @ inverse
