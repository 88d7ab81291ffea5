"""The base of the detectors that work on G and b. Each has a back end and an LLR stage."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from unfold import released
from unfold.detectors.base import Detector
from unfold.errors import warn
from unfold.llr.stage import ALL_WEIGHTS, WEIGHTS, Evidence, LlrStage
from unfold.native import call
from unfold.native.call import Kernel
from unfold.system.precision import precise_enough, strains_float32
from unfold.system.problem import Problem


class ProblemDetector(Detector):
    """A subclass writes `level_logits`, its definition in torch, and sets its `llr_stage`.

    If it also writes `native_kernel`, its `backend` chooses between the two.
    """

    def __init__(self, modulation: str) -> None:
        super().__init__(modulation)
        self.llr_stage = LlrStage()

    def __setattr__(self, name: str, value: Any) -> None:
        """Release 0.2 kept the LLR stage's weights in `network`. Any other is the user's."""
        weights = type(value) is Tensor and value.shape in ((WEIGHTS,), (ALL_WEIGHTS,))
        if name == "network" and (weights or (value is None and released.is_ours(type(self)))):
            self.llr_stage.network = value
        super().__setattr__(name, value)

    @abstractmethod
    def level_logits(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """Return the real estimate, and the log-probability of each level in each entry."""

    def real_estimate(self, problem: Problem) -> Tensor:
        """Return the real estimate. Write it if that is faster without the logits."""
        return self.level_logits(problem)[0]

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        if kernel := self._serving_kernel(y, h, noise_var):
            return kernel.estimate(y, h, noise_var)
        problem = self._problem_of(y, h, noise_var)
        return self.constellation.to_complex(problem.spoilt(self.real_estimate(problem)))

    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        return ProblemDetector.extrinsic_llrs(self, y, h, noise_var, None)

    def extrinsic_llrs(
        self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor | None
    ) -> Tensor:
        if kernel := self._serving_kernel(y, h, noise_var, prior, for_llrs=True):
            return kernel.llrs(y, h, noise_var, prior)
        if (network := self.llr_stage.network) is None:
            problem = self._problem_of(y, h, noise_var, prior)
            llr = self.llr_stage.plain_llrs(self.constellation, problem)
        else:
            evidence = self.llr_evidence(y, h, noise_var, prior)
            llr = evidence.llr(network.to(evidence.plain))
        return llr.reshape(*y.shape[:2], *llr.shape[2:])

    def llr_evidence(
        self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor | None = None
    ) -> Evidence:
        """Return what the LLR stage's network is given; with a prior, for `[B · V, 1]` vectors."""
        problem = self._problem_of(y, h, noise_var, prior)
        kernel = self._serving_kernel(y, h, noise_var, prior, for_llrs=True)
        if kernel is None or torch.compiler.is_compiling():
            x, logits = self.level_logits(problem)
        else:
            logits = noise_var.new_empty(*problem.b.shape, self.constellation.size)
            x = self.constellation.to_real(kernel.run(y, h, noise_var, prior=prior, logits=logits))
            x, logits = x.reshape(problem.b.shape).to(problem.b), logits.to(problem.b)
        return self.llr_stage.evidence(self.constellation, problem, x, logits)

    def _problem_of(
        self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor | None = None
    ) -> Problem:
        """Reduce a call, in double precision if it needs that. A user's layers may not take it."""
        inverse_free = self.llr_stage.inverse_free
        if released.is_ours(type(self)):
            y, h, noise_var = precise_enough(y, h, noise_var, inverse_free=inverse_free)
        elif strains_float32(h, noise_var, inverse_free=inverse_free):
            warn("Some channels are too ill-conditioned for float32 at this SNR; pass complex128.")
        return Problem.of(y, h, noise_var, self.constellation, prior)

    def _serving_kernel(
        self,
        y: Tensor,
        h: Tensor,
        noise_var: Tensor,
        prior: Tensor | None = None,
        *,
        for_llrs: bool = False,
    ) -> Kernel | None:
        """Return the kernel, if the back end is native and the call asks nothing more of it."""
        if getattr(self, "backend", None) != "native" or not call.covers(y, h, noise_var, prior):
            return None
        return self.native_kernel(noise_var, for_llrs=for_llrs)

    def _kernel_named(
        self, name: str, like: Tensor, table: Tensor | None = None, **settings: float
    ) -> Kernel:
        network = self.llr_stage.network
        weights = None if network is None else network.to(like)
        return Kernel(name, self.constellation, settings, table, weights)
