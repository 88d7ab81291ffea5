"""The perturbed APSM outside MIMO: identify a sparse echo path from a stream of samples.

Each sample brings a new cost, Θₙ(w) = max(|⟨uₙ, w⟩ − dₙ| − noise bound, 0). A summable ℓ₁
perturbation steers the filter to sparse solutions, and convergence is kept.
"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from unfold.apsm import perturbations, projections
from unfold.apsm.method import Iteration, iterate

TAPS = 128
NOISE_BOUND = 0.01


def hyperslab(w: Tensor, u: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
    """Return how far the filter misses one sample, and a subgradient of that."""
    error = (u @ w - d)[None]
    return (error.abs() - NOISE_BOUND).relu(), error.sign() * u


def towards_sparse(w: Tensor) -> Tensor:
    """Return a bounded step towards the nearest filter with eight taps."""
    return perturbations.l1(-w.index_fill(0, w.abs().topk(8).indices, 0), 0.005)


def stream(echo: Tensor, samples: int, *, sparse: bool) -> Iterator[Iteration]:
    """Yield one iteration for each sample of a noise signal and its echo."""
    generator = torch.Generator().manual_seed(0)
    for n, u in enumerate(torch.randn(samples + TAPS - 1, generator=generator).unfold(0, TAPS, 1)):
        d = u @ echo + NOISE_BOUND * (2 * torch.rand((), generator=generator) - 1)
        yield Iteration(
            cost=partial(hyperslab, u=u, d=d),
            project=partial(projections.ball, radius=2.0),
            perturbation=towards_sparse if sparse else None,
            beta=0.999**n,
        )


def misalignment(samples: int, *, sparse: bool) -> float:
    """Return ‖w − echo‖ after `samples` samples."""
    echo = torch.zeros(TAPS)
    echo[[5, 40, 41, 90]] = torch.tensor([0.8, -0.5, 0.3, 0.2])
    *_, w = iterate(torch.zeros(TAPS), stream(echo, samples, sparse=sparse))
    return float((w - echo).norm())


if __name__ == "__main__":
    for name, sparse in (("plain", False), ("superiorized", True)):
        print(
            f"{name}: {misalignment(400, sparse=sparse):.4f} from the echo path after 400 samples"
        )
