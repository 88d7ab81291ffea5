"""The call signature that all detectors share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from unfold.constellation import Constellation
from unfold.detectors.dispatch import Dispatcher
from unfold.detectors.idle import may_be_idle, on_active_users
from unfold.detectors.own_steps import warn_of_strange_steps
from unfold.errors import UnfoldError, warn
from unfold.mixed_constellation import MIXING, MixedConstellation, constellation_of
from unfold.native.call import covers
from unfold.system.inputs import Inputs, as_tensor, prepared
from unfold.system.power import check_bpsk, check_power
from unfold.system.whitening import is_eager_cpu

NO_PRIOR = "takes no prior; use search, soft, guided, ep, kbest or lmmse"
USE_SOFT = 'to train through a detector, use unfold.load("soft")'


class Output(NamedTuple):
    """What a loss sees of a layer. It also has `layer`, which counts from 1, and `layers`.

    Args:
        estimate: the symbols before slicing, complex `[B, V, K]`.
        llr: log P(1)/P(0) in nats, `[B, V, K, bits]`, or None if the detector has none.
        logits: the log-likelihood of each real entry's levels, `[B, V, D, levels]`, or None.
    """

    estimate: Tensor
    llr: Tensor | None = None
    logits: Tensor | None = None


class Detector(Dispatcher, ABC):
    """Estimates s from y = H s + w. A subclass writes `estimate` and `bit_llrs`.

    The leading axes of `y` and `h` broadcast, but `[B, V, N]` with `[B, N, K]` is V vectors on each
    channel. The result has the inputs' precision, device and type of array.

    Args:
        modulation: bpsk, qpsk, 16qam, 64qam or 256qam; if the class sets `mixes_modulations`, also
            a list with one for each user. It is kept as `constellation`.
    """

    takes_prior: ClassVar[bool] = False
    mixes_modulations: ClassVar[bool] = False  # whether `modulation` may be a list
    calibrates_llrs: ClassVar[bool] = False  # whether it has an `llr_stage` that training fits
    _has_seen_power = False

    def __init__(self, modulation: str | Sequence[str]) -> None:
        super().__init__()
        warn_of_strange_steps(type(self))
        self.constellation = constellation_of(modulation)
        if not self.mixes_modulations:
            self._refuse_mixing(type(self).__name__)

    def forward(self, y: Any, h: Any, noise_var: Any = None, *, noise_cov: Any = None) -> Any:
        """Return the complex estimate, `[..., K]`. It need not lie on the constellation.

        Args:
            y: the received vectors, complex `[..., N]`, as a tensor or a NumPy array.
            h: the channels, complex `[..., N, K]`, for symbols of unit mean energy.
            noise_var: the variance of one complex noise sample, in the units of |y|²: a number,
                or an array over the channels or the vectors. It is never one for each antenna.
            noise_cov: in its place, the antennas' variances `[..., N]` or covariance `[..., N, N]`.
        """
        with own_precision(y):
            call = self._prepared(y, h, noise_var, noise_cov)
            x = self._dispatched("estimate", call) if call.y.numel() else call.y @ call.h
        self._check_gradient(call, x, of_llrs=False)
        return call.restored(x.to(call.y.dtype) if x.is_complex() else x)

    def llr(
        self, y: Any, h: Any, noise_var: Any = None, *, noise_cov: Any = None, prior: Any = None
    ) -> Any:
        """Return log P(1)/P(0) of each bit in nats, `[..., K, bits]`, ordered as in TS 38.211.

        Args:
            y: the received vectors, complex `[..., N]`, as a tensor or a NumPy array.
            h: the channels, complex `[..., N, K]`, for symbols of unit mean energy.
            noise_var: the variance of one complex noise sample, in the units of |y|²: a number,
                or an array over the channels or the vectors. It is never one for each antenna.
            noise_cov: in its place, the antennas' variances `[..., N]` or covariance `[..., N, N]`.
            prior: a decoder's LLRs, `[..., K, bits]`. The result is then extrinsic.
        """
        with own_precision(y):
            call = self._prepared(y, h, noise_var, noise_cov)
            tail = (call.h.shape[2], self.constellation.bits)
            if prior is not None:
                prior = call.arranged(self._checked_prior(prior, (*call.lead, *tail)), 2)
            if not call.y.numel():
                llr = call.noise_var.new_empty(0)
            elif prior is None:
                llr = self._dispatched("bit_llrs", call)
            else:
                llr = self._dispatched("extrinsic_llrs", call, prior.to(call.noise_var))
        self._check_gradient(call, llr, of_llrs=True)
        return call.restored(llr.reshape(*call.y.shape[:2], *tail).to(call.noise_var.dtype))

    @abstractmethod
    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        """Return the complex estimate, `[B, V, K]`, from checked inputs with white noise.

        Args:
            y: the received vectors, complex `[B, V, N]`.
            h: the channels, complex `[B, N, K]`.
            noise_var: the variance of one complex noise sample, `[B]`, in the units of |y|².
        """

    @abstractmethod
    def bit_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        """Return the LLRs in nats, `[B, V, K, bits]`, from checked inputs with white noise.

        Args:
            y: the received vectors, complex `[B, V, N]`.
            h: the channels, complex `[B, N, K]`.
            noise_var: the variance of one complex noise sample, `[B]`, in the units of |y|².
        """

    def extrinsic_llrs(self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor) -> Tensor:
        """Return the LLRs given `prior`, less the prior. Write it if the class sets `takes_prior`.

        Args:
            y: the received vectors, complex `[B, V, N]`.
            h: the channels, complex `[B, N, K]`.
            noise_var: the variance of one complex noise sample, `[B]`, in the units of |y|².
            prior: LLRs in nats, `[B, V, K, bits]`.
        """
        raise NotImplementedError

    def counted(self, y: Tensor, h: Tensor, noise_var: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the estimate, and for each vector, `[B, V]`, what it took, by name.

        The names are `layers` and `restarts` for a search, and `over_budget` for ml.
        """
        return self(y, h, noise_var), {}

    def trace(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Tensor]:
        """Yield the estimate, `[B, V, K]`, after each layer; once, if there are no layers.

        Args:
            y: the received vectors, complex `[B, V, N]`.
            h: the channels, complex `[B, N, K]`.
            noise_var: the variance of one complex noise sample, `[B]`, in the units of |y|².
        """
        yield self.estimate(y, h, noise_var)

    def layer_outputs(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Iterator[Output]:
        """Yield each layer's `Output` with its gradient, for a loss that is summed over them.

        Args:
            y: the received vectors, complex `[B, V, N]`.
            h: the channels, complex `[B, N, K]`.
            noise_var: the variance of one complex noise sample, `[B]`, in the units of |y|².
        """
        return map(Output, self.trace(y, h, noise_var))

    def check_size(self, antennas: int, users: int) -> None:
        """Raise an `UnfoldError` for a system that this detector cannot handle, before any work.

        Args:
            antennas: N, the receive antennas.
            users: K, the streams that are sent.
        """

    def has_llrs(self, users: int) -> bool:
        """Tell whether `llr` works with this many users."""
        return True

    @contextmanager
    def modulated(self, constellation: Constellation) -> Iterator[None]:
        """Detect another modulation for a while, as training on a mix of systems does."""
        own, self.constellation = self.constellation, constellation
        try:
            yield
        finally:
            self.constellation = own

    def _prepared(self, *inputs: Any) -> Inputs:
        call = prepared(*inputs)
        self.constellation.check_users(call.h.shape[2])
        # Once, since it takes as long as a small call.
        if not self._has_seen_power and is_eager_cpu(call.y) and check_power(call):
            self._has_seen_power = True
            if self.constellation.axes == 1:
                check_bpsk(call)
        return call

    def _dispatched(self, method: str, call: Inputs, *prior: Tensor) -> Tensor:
        inputs = (call.y, call.h, call.noise_var, *prior)
        native = self._has_kernel() and covers(*inputs, *self._learned())
        if not native and self._takes_any_system() and may_be_idle(call.h):
            return on_active_users(self, method, *inputs)
        out: Tensor = getattr(self, method)(*inputs)
        return out

    def _refuse_mixing(self, name: str) -> None:
        if isinstance(self.constellation, MixedConstellation):
            raise UnfoldError(f"{name} needs one modulation for all users; use {MIXING}.")

    def _is_chaotic(self, *, of_llrs: bool) -> bool:
        """Tell whether the gradient for the inputs can grow without bound."""
        return False

    def _check_gradient(self, call: Inputs, out: Tensor, *, of_llrs: bool) -> None:
        asked = call.y.requires_grad or call.h.requires_grad
        if not asked or not torch.is_grad_enabled() or torch.compiler.is_compiling():
            return
        what = f"The {'LLRs' if of_llrs else 'estimates'} of {type(self).__name__}"
        if not out.requires_grad and out.numel():
            warn(f"{what} have no gradient for y or h; {USE_SOFT}.")
        elif self._is_chaotic(of_llrs=of_llrs):
            warn(f"{what} can be chaotic, with a useless gradient for y or h; {USE_SOFT}.")

    def _checked_prior(self, given: Any, shape: tuple[int, ...]) -> Tensor:
        if not self.takes_prior:
            raise UnfoldError(f"{type(self).__name__} {NO_PRIOR}.")
        prior = as_tensor("prior", given)
        if prior.shape != shape or prior.is_complex():
            raise UnfoldError(
                f"prior is {list(prior.shape)}; "
                f"pass real LLRs in the result's shape, {list(shape)}."
            )
        if isinstance(self.constellation, MixedConstellation):
            prior = prior.where(self.constellation.used_bits(shape[-2]).to(prior.device), 0)
        if is_eager_cpu(prior) and prior.isnan().any():
            raise UnfoldError("prior holds NaN; pass 0 for a bit of which nothing is known.")
        return prior


def own_precision(like: Any = None) -> AbstractContextManager[Any]:
    """Turn `torch.autocast` off. Its 16-bit products would ruin G and its inverse."""
    device = like.device.type if isinstance(like, Tensor) else "cpu"
    if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
        return torch.autocast(device, enabled=False)
    return nullcontext()
