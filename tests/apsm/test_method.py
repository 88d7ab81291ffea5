import runpy
from functools import partial

import pytest
import torch
from commands import ROOT

from unfold.apsm import projections
from unfold.apsm.method import Iteration, iterate
from unfold.apsm.sequences import NON_NEGATIVE, Domain, LayerSequence, Spec


def halfspace(x, a, b):
    return ((a @ x - b)[None]).relu(), a


def test_one_step_with_mu_one_is_the_projection_onto_a_halfspace():
    a, x = torch.tensor([3.0, 4.0]), torch.tensor([3.0, 4.0])
    step = Iteration(partial(halfspace, a=a, b=5.0), lambda z: z)
    torch.testing.assert_close(step(x), torch.tensor([0.6, 0.8]))


@pytest.mark.parametrize("seed", range(10))
def test_iterates_are_quasi_fejer_under_bounded_perturbations_and_converge(seed):
    torch.manual_seed(seed)
    solution = torch.rand(5, dtype=torch.float64) - 0.5
    normals = torch.randn(12, 5, dtype=torch.float64)
    bounds = normals @ solution + 0.5
    betas = [2 * 0.97**n for n in range(3000)]
    steps = [
        Iteration(
            partial(halfspace, a=normals[n % 12], b=bounds[n % 12]),
            partial(projections.box, bound=1.0),
            mu=0.1 + 1.8 * torch.rand(()).item(),
            perturbation=lambda x: (x - solution) / (x - solution).norm(),  # the worst direction
            beta=beta,
        )
        for n, beta in enumerate(betas)
    ]
    start = torch.ones(5, dtype=torch.float64)
    points = torch.stack([start, *iterate(start, steps)])
    growth = (points - solution).norm(dim=1).diff()
    assert (growth <= torch.tensor(betas, dtype=torch.float64) + 1e-12).all()
    assert growth.max() > 1e-3  # so it is not Fejér monotone
    assert (normals @ points[-1] - bounds).max() < 1e-6


def test_the_adaptive_filter_gains_from_its_perturbation_and_converges():
    misalignment = runpy.run_path(str(ROOT / "examples/adaptive_filter.py"))["misalignment"]
    assert misalignment(400, sparse=True) < 0.5 * misalignment(400, sparse=False)
    assert misalignment(3000, sparse=True) < 0.01


@pytest.mark.parametrize("learn", ["layer", "knots"])
@pytest.mark.parametrize("offset", [-1e30, -50.0, 50.0, 1e30])
def test_sequences_stay_in_range_whatever_the_parameters(learn, offset):
    mu = LayerSequence("mu", Spec(1.8, learn=learn), Domain(0, 2, closed=False), 9)
    tau = LayerSequence("tau", Spec(0.01, learn=learn), NON_NEGATIVE, 9)
    for sequence in (mu, tau):
        sequence.offset.data.fill_(offset)
    assert ((mu() > 0) & (mu() < 2)).all()
    assert ((tau() >= 0) & tau().isfinite()).all()


def test_knots_interpolate_and_cycles_repeat():
    spec = Spec(1.0, learn="knots", knots=2, alternate=False)
    sequence = LayerSequence("rho", spec, NON_NEGATIVE, 6, cycles=2)
    sequence.offset.data[1] = 2.0
    torch.testing.assert_close(sequence().log(), torch.tensor([0.0, 1, 2, 0, 1, 2]))
