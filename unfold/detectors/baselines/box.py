"""The box relaxation (Tan, Rasmussen and Lim, IEEE Trans. Commun., 2001)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.apsm.sequences import POSITIVE
from unfold.detectors.baselines.lmmse import unbiased
from unfold.detectors.gaussian import GaussianDetector
from unfold.llr import stage
from unfold.system.problem import Problem

MAX_ITERATIONS = 50_000
CHECK_EVERY = 10


class Box(GaussianDetector):
    """Minimises ‖Hx − y‖² over |xₖ| ≤ a_max, by ADMM in float64.

    A vector is solved when ‖x − P(x − (Gx − b))‖∞ ≤ `tolerance`, with G scaled to a mean diagonal
    of one. One that is still unsolved after `MAX_ITERATIONS` is returned as NaN, so that an
    evaluation counts it. The LLRs use the error variance of the LMMSE estimate.
    """

    takes_any_system = True

    def __init__(self, modulation: str, tolerance: float = 1e-7) -> None:
        super().__init__(modulation)
        self.tolerance = POSITIVE.check("tolerance", tolerance)
        self.llr_stage.network = stage.shipped("box")

    def iterate(self, problem: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        x = self._solve(problem.gram.detach().double(), problem.b.detach().double())
        yield x.to(problem.b.dtype), unbiased(problem, self.constellation.axes)[1]

    def _solve(self, gram: Tensor, b: Tensor) -> Tensor:
        bound = self.constellation.a_max
        finite = gram.nan_to_num(0, 0, 0)
        spectrum = torch.linalg.eigvalsh(finite)
        # The geometric mean of the extreme eigenvalues is the fastest penalty for a quadratic.
        penalty = (spectrum[:, 0].clamp_min(1e-5) * spectrum[:, -1].clamp_min(1)).sqrt()[
            :, None, None
        ]
        inverse = torch.linalg.inv_ex(
            gram + penalty * torch.eye(b.shape[-1], device=b.device)
        ).inverse
        out, live = torch.full_like(b, torch.nan), torch.arange(len(b), device=b.device)
        x, u = torch.zeros_like(b), torch.zeros_like(b)
        for _ in range(MAX_ITERATIONS // CHECK_EVERY):
            for _ in range(CHECK_EVERY):
                w = torch.lerp(x, (b + penalty * (x - u)) @ inverse, 1.6) + u
                x = w.clamp(-bound, bound)
                u = w - x
            gap = (x - (x - x @ gram + b).clamp(-bound, bound)).abs().amax(-1, keepdim=True)
            unsolved = gap > self.tolerance
            out[live] = x.masked_fill(unsolved, torch.nan)
            go_on = unsolved.any(1)[:, 0]
            if not go_on.all():
                live, gram, b, inverse, penalty, x, u = (
                    part[go_on] for part in (live, gram, b, inverse, penalty, x, u)
                )
            if not len(live):
                break
        return out
