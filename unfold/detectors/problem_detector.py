"""The base of the detectors that work on G and b. Each has a back end and an LLR stage."""

from abc import abstractmethod

import torch
from torch import Tensor

from unfold.detectors.base import Detector
from unfold.llr.stage import CalibrationInputs, LlrStage
from unfold.native.call import Kernel
from unfold.system.problem import Problem


class ProblemDetector(Detector):
    """A `Detector` that works on G and b, and whose `llr_stage` calibrates its LLRs.

    A subclass writes `level_logits`, its definition in torch. If it also writes `native_kernel`,
    its `backend` chooses between the two.

    Args:
        modulation: bpsk, qpsk, 16qam, 64qam or 256qam.
    """

    calibrates_llrs = True

    def __init__(self, modulation: str) -> None:
        super().__init__(modulation)
        self.llr_stage = LlrStage()

    def is_inverse_free(self) -> bool:
        return self.llr_stage.inverse_free

    @abstractmethod
    def level_logits(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """Return the real estimate, `[B, V, D]`, and its log-probabilities, `[B, V, D, levels]`.

        Args:
            problem: the real-valued system, with G `[B, D, D]` and b `[B, V, D]`.
        """

    def real_estimate(self, problem: Problem) -> Tensor:
        """Return the real estimate. Write it if that is faster without the logits."""
        return self.level_logits(problem)[0]

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        if kernel := self._serving_kernel(y, h, noise_var):
            return kernel.estimate(y, h, noise_var)
        problem = self._problem_of(y, h, noise_var)
        return self.constellation.to_complex(problem.propagate_nan(self.real_estimate(problem)))

    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        return ProblemDetector.extrinsic_llrs(self, y, h, noise_var, None)

    def extrinsic_llrs(
        self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor | None
    ) -> Tensor:
        if kernel := self._serving_kernel(y, h, noise_var, prior, for_llrs=True):
            return kernel.llrs(y, h, noise_var, prior)
        llr = self._torch_llrs(y, h, noise_var, prior)
        return llr.reshape(*y.shape[:2], *llr.shape[2:])

    def calibration_inputs(
        self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor | None = None
    ) -> CalibrationInputs:
        """Return what the LLR stage's network is given; with a prior, for `[B · V, 1]` vectors."""
        problem = self._problem_of(y, h, noise_var, prior)
        kernel = self._serving_kernel(y, h, noise_var, prior, for_llrs=True)
        if kernel is None or torch.compiler.is_compiling():
            x, logits = self.level_logits(problem)
        else:
            logits = noise_var.new_empty(*problem.b.shape, self.constellation.size)
            x = self.constellation.to_real(kernel.run(y, h, noise_var, prior=prior, logits=logits))
            x, logits = x.reshape(problem.b.shape).to(problem.b), logits.to(problem.b)
        return self.llr_stage.calibration_inputs(self.constellation, problem, x, logits)

    def _torch_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor | None) -> Tensor:
        if (network := self.llr_stage.network) is None:
            problem = self._problem_of(y, h, noise_var, prior)
            return self.llr_stage.plain_llrs(self.constellation, problem)
        net_inputs = self.calibration_inputs(y, h, noise_var, prior)
        return net_inputs.llr(network.to(net_inputs.plain))

    def _kernel_named(
        self, name: str, like: Tensor, table: Tensor | None = None, **settings: float
    ) -> Kernel | None:
        if type(self.llr_stage) is not LlrStage:  # the kernels have the usual stage
            return None
        network = self.llr_stage.network
        weights = None if network is None else network.to(like)
        return Kernel(name, self.constellation, settings, table, weights)
