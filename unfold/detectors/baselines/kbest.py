"""K-best tree search (Guo and Nilsson, IEEE JSAC, 2006), on the sorted MMSE factor."""

import torch
from torch import Tensor

from unfold.detectors.problem_detector import ProblemDetector
from unfold.errors import whole_number
from unfold.llr import stage
from unfold.llr.candidates import Candidates
from unfold.llr.list_readout import ReadoutInputs
from unfold.native.call import Kernel
from unfold.system.linear import Linear
from unfold.system.problem import Problem
from unfold.system.tree import k_best


class KBest(ProblemDetector):
    """Keeps the `k` best of all children at each real entry; with enough, it is maximum likelihood.

    The network `list_readout` turns the paths into LLRs. It needs to know what the search dropped.
    So with overridden steps, or other weights in `llr_stage`, the LLRs come from that stage.
    """

    takes_prior = mixes_modulations = takes_any_system = True

    def __init__(self, modulation: str, k: int = 64, *, backend: str = "auto") -> None:
        super().__init__(modulation)
        self.k = whole_number("k", k, 1, 2**16)
        self._choose_backend(backend)
        self.list_readout = stage.shipped("kbest")
        self.llr_stage.network = stage.shipped(f"kbest@{4 if k < 8 else 16 if k < 32 else 64}")
        self._first_weights = self.llr_stage.network.clone()

    def paths(self, problem: Problem) -> Tensor:
        """Return the survivors, best first, `[B, V, paths, D]`."""
        return k_best(Linear.of(problem), self.constellation, self.k).paths

    def readout_inputs(
        self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor | None = None, k: int = 0
    ) -> ReadoutInputs:
        """Return what the readout is given; with `k`, of so many paths."""
        linear, k = Linear.of(self._problem_of(y, h, noise_var, prior)), k or self.k
        found, prior_levels = k_best(linear, self.constellation, k), linear.problem.prior
        return ReadoutInputs.of(self.constellation, found, k, (linear,) * 3, prior_levels)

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
        if for_llrs and self._reads_the_list():
            weights = self.list_readout.to(like)
            return Kernel("kbest", self.constellation, {"paths": self.k}, None, weights)
        return self._kernel_named("kbest", like, paths=self.k)

    def _torch_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor | None) -> Tensor:
        if not self._reads_the_list():
            return super()._torch_llrs(y, h, noise_var, prior)
        net_inputs = self.readout_inputs(y, h, noise_var, prior)
        return net_inputs.llr(self.list_readout.to(net_inputs.plain))

    def _reads_the_list(self) -> bool:
        """Tell whether the user has changed neither a step nor the LLR stage's weights."""
        return (
            _is_equal(self.llr_stage.network, self._first_weights)
            and type(self.llr_stage) is stage.LlrStage
            and self.is_as_declared("native_kernel")
        )


def _is_equal(network: Tensor | None, first: Tensor) -> bool:
    """Tell whether a network has these weights, in any precision and on any device."""
    is_fixed = network is not None and not network.requires_grad  # Else the user means to train it.
    return is_fixed and network.cpu().float().equal(first.float())  # type: ignore[union-attr]


_is_equal._dynamo_marked_constant = True  # type: ignore[attr-defined]  # for torch.compile
