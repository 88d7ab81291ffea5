"""K-best tree search (Guo and Nilsson, IEEE JSAC, 2006), on the sorted MMSE factor."""

import torch
from torch import Tensor

from unfold.detectors.problem_detector import ProblemDetector
from unfold.errors import check_memory, whole_number
from unfold.llr import stage
from unfold.llr.candidates import Candidates
from unfold.native.call import Kernel
from unfold.system.factor import sorted_steps
from unfold.system.linear import Linear
from unfold.system.problem import Problem


class KBest(ProblemDetector):
    """Keeps the `k` best of all children at each real entry.

    Each step takes the Gaussian prior out of the cost again, so a whole path costs ‖Hs − y‖² up to
    a constant, and with enough paths this is maximum likelihood.
    """

    takes_prior = mixes_modulations = takes_any_system = True

    def __init__(self, modulation: str, k: int = 64, *, backend: str = "auto") -> None:
        super().__init__(modulation)
        self.k = whole_number("k", k, 1, 2**16)
        self._choose_backend(backend)
        self.llr_stage.network = stage.shipped(f"kbest@{4 if k < 8 else 16 if k < 32 else 64}")

    def paths(self, problem: Problem) -> Tensor:
        """Return the survivors, best first, `[B, V, paths, D]`."""
        size = 4 * self.k * problem.b.numel() * problem.b.element_size()
        check_memory("The paths", size, "Use a smaller batch or fewer paths.")
        linear, prior, levels = (
            Linear.of(problem),
            problem.prior,
            self.constellation.levels(problem.b),
        )
        x, cost = linear.mean[:, :, None], torch.zeros_like(problem.energy)
        barred = self.constellation.barred(levels)
        for step in sorted_steps(linear):
            index = step.index[..., None]
            error, away = levels - x.take_along_dim(index, -1), levels
            children = cost[..., None] + step.weight[..., None] * error.square()
            if prior is not None:
                away = levels - prior.mean.gather(-1, step.index)[..., None]
                children -= 2 * problem.noise[..., None] * prior.logits.take_along_dim(index, -2)
            if barred is not None:
                children -= barred[step.index]
            children = (children - step.load[..., None] * away.square()).flatten(2)
            cost, kept = children.topk(min(self.k, children.shape[2]), largest=False)
            x = x.take_along_dim(kept[..., None] // len(levels), 2)
            x = x + step.gain[:, None] * error.flatten(2).gather(2, kept)[..., None]
        return self.constellation.nearest(x)

    @torch.no_grad()
    def real_estimate(self, problem: Problem) -> Tensor:
        return self.paths(problem)[:, :, 0]

    def level_logits(self, problem: Problem) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            paths = self.paths(problem).unbind(2)
        candidates = Candidates(problem, self.constellation)
        for path in paths:
            candidates.add(path)
        return paths[0], candidates.logits()

    def native_kernel(self, like: Tensor, *, for_llrs: bool = False) -> Kernel | None:
        return self._kernel_named("kbest", like, paths=self.k)
