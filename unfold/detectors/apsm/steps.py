"""The two kinds of APSM layer, for one batch. Each maps x, the x before it and its values to x′."""

from functools import partial

from torch import Tensor

from unfold.apsm import perturbations, projections
from unfold.apsm.method import Iteration, Map, polyak_length
from unfold.constellation import Constellation
from unfold.system.problem import Problem


class Algorithm1:
    """The paper's layer. Its ℓ₂ perturbation is this one with an infinite τ.

    v  = clip(P_S(x) − x, −τ, τ)
    z  = x + β v
    Θ  = max(‖Hz − y‖² − ρ, 0),   g = 2 Hᵀ(Hz − y)
    x′ = P_B(z − μ Θ g / ‖g‖²)
    """

    def __init__(self, constellation: Constellation, problem: Problem, rho_unit: str) -> None:
        self.constellation, self.problem = constellation, problem
        self.box = partial(projections.box, bound=constellation.outermost(problem.b))
        in_noise = rho_unit == "noise"
        self.rho_unit = problem.antennas * problem.noise_var if in_noise else problem.scale
        # Below this, the residual from G, b and ‖y‖² is rounding error, and Θ / ‖g‖² would be wild.
        self.floor = 8 * problem.eps * problem.energy.detach()

    def __call__(self, x: Tensor, previous: Tensor, values: Tensor) -> Tensor:
        mu, beta, tau, rho, _, _, taper = values.unbind()
        perturbation = partial(self.perturbation_of, tau=tau, taper=taper)
        return Iteration(partial(self.cost, rho=rho), self.box, mu, perturbation, beta)(x)

    def perturbation_of(self, x: Tensor, tau: Tensor, taper: Tensor) -> Tensor:
        """Return v, the bounded step from x towards the nearest levels."""
        return perturbations.l1(self.constellation.nearest(x) - x, tau)

    def cost(self, z: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
        """Return the cost Θ, which is the residual above ρ, and its subgradient g."""
        residual, q = self.problem.residual(z)
        return (residual - (rho * self.rho_unit).clamp_min(self.floor)).relu(), 2 * q


class Tapered(Algorithm1):
    """The same, with a v that falls to zero at the decision boundaries. Backprop needs that."""

    def perturbation_of(self, x: Tensor, tau: Tensor, taper: Tensor) -> Tensor:
        d = self.constellation.nearest(x) - x
        weight = perturbations.taper(d, self.constellation.half_distance, taper)
        return perturbations.l1(d, tau) * weight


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

    def __call__(self, x: Tensor, previous: Tensor, values: Tensor) -> Tensor:
        mu, beta, tau, rho, gamma, cap, taper = values.unbind()
        u = x + gamma * (x - previous)
        z = u + beta * self.perturbation_of(u, tau, taper)
        theta, g = self.cost(z, rho)
        p = self.metric(g)
        length = polyak_length(theta, (g * p).sum(-1, keepdim=True)).clamp_max(cap)
        return self.box(z - mu * length * p)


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
