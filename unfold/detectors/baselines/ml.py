"""Maximum likelihood: a sphere decoder at any size, and an exhaustive search for small systems."""

import torch
from torch import Tensor

from unfold.detectors.base import Detector
from unfold.detectors.dispatch import CALLS
from unfold.errors import UnfoldError, warn, whole_number
from unfold.native.call import Kernel
from unfold.system.problem import Problem

MAX_BITS = 16
LOAD = 0.25  # in σ². Any load gives the same answer; this took the least time on validation drops
CHUNK_COSTS = 2**22


class MaximumLikelihood(Detector):
    """The vector with the least residual, found in float64 whatever the inputs' precision.

    A vector that takes more than `budget` nodes gets the better of its best so far and that
    of a K-best search, and is **not exact**; `counted` marks it. Up to `MAX_BITS`
    bits a vector, the exhaustive search gives exact LLRs, and serves as the torch back end.
    """

    takes_any_system = True

    def __init__(self, modulation: str, budget: int = 10**6, *, backend: str = "auto") -> None:
        super().__init__(modulation)
        self.budget = whole_number("budget", budget, 1, 10**15)
        self._choose_backend(backend)

    def has_llrs(self, users: int) -> bool:
        return self.constellation.bits * users <= MAX_BITS

    def check_size(self, antennas: int, users: int) -> None:
        if self.backend != "native":
            self._check_exhaustive("Without the native back end, ml", users)

    def native_kernel(self, like: Tensor, *, for_llrs: bool = False) -> Kernel | None:
        settings = {"depth": self.budget, "load": LOAD}
        return None if for_llrs else Kernel("sphere", self.constellation, settings)

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        x, over_budget = self._searched(y, h, noise_var)
        if over_budget.any():
            warn(f"ml spent its budget of {self.budget:,} nodes, so it is not exact; raise budget.")
        return x

    def counted(self, y: Tensor, h: Tensor, noise_var: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        if not self.is_as_declared("native_kernel", CALLS):
            return super().counted(y, h, noise_var)
        x, over_budget = self._searched(y, h, noise_var)
        return x, {"over_budget": over_budget}

    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        self._check_exhaustive("For LLRs, ml", h.shape[2])
        problem = self._problem_of(y, h, noise_var)
        return self.constellation.llr(self._exhaustive(problem, exact=True))

    @torch.no_grad()
    def _searched(self, *given: Tensor) -> tuple[Tensor, Tensor]:
        y, h, noise_var = (x.to("cpu", torch.promote_types(x.dtype, torch.double)) for x in given)
        over = torch.zeros(*y.shape[:2], 2, dtype=torch.int32)
        if kernel := self._serving_kernel(y, h, noise_var):
            return kernel.run(y, h, noise_var, counts=over).to(given[0]), over[..., 0]
        self._check_exhaustive("Without the native back end, ml", h.shape[2])
        problem = Problem.of(y, h, noise_var, self.constellation)
        best = self._exhaustive(problem, exact=False).argmax(-1).double()
        x = self.constellation.to_complex(problem.propagate_nan(self.constellation.level(best)))
        return x.to(given[0]), over[..., 0]

    def _exhaustive(self, shared: Problem, *, exact: bool) -> Tensor:
        """Return the log of the sum, or the maximum, of the likelihoods with each level."""
        problem = shared.one_channel_per_vector()
        levels = self.constellation.levels(shared.b)
        size = shared.b.shape[2]
        every = torch.cartesian_prod(*[levels] * size).view(-1, size)
        # −‖Hs − y‖² is linear in s sᵀ and s, so one product scores all candidates.
        terms = torch.cat([(every[:, :, None] * every[:, None]).flatten(1), every], 1).T
        weights = (
            torch.cat([-problem.gram.flatten(1) / 2, problem.b[:, 0]], 1) / problem.noise[:, 0]
        )
        reduce, parts = torch.logsumexp if exact else torch.amax, []
        for part in weights.split(max(1, CHUNK_COSTS // len(every))):
            scores, entries = part @ terms, []
            for _ in range(size):
                scores = scores.unflatten(1, (len(levels), -1))
                entries.append(reduce(scores, 2))
                scores = reduce(scores, 1)
            parts.append(torch.stack(entries, 1))
        return torch.cat(parts).view(*shared.b.shape, -1)

    def _check_exhaustive(self, what: str, users: int) -> None:
        if not self.has_llrs(users):
            raise UnfoldError(
                f"{what} would search 2^{self.constellation.bits * users} vectors, past the limit "
                f"of 2^{MAX_BITS}; "
                f"use kbest, or at most {MAX_BITS // self.constellation.bits} users."
            )
