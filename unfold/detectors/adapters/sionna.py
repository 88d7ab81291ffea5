"""Use any detector of this package where Sionna expects one of its own."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from unfold.detectors.base import NO_PRIOR, Detector
from unfold.errors import UnfoldError, one_of
from unfold.mixed_constellation import MixedConstellation
from unfold.sionna_state import own_random_state
from unfold.system.inputs import prepared
from unfold.system.whitening import is_eager_cpu


class SionnaAdapter(nn.Module):
    """Is called like `sionna.phy.mimo.EPDetector`, and with a prior like `MMSEPICDetector`.

    Without a prior, hard outputs slice the detector's estimate. Symbol logits treat a symbol's bits
    as independent.

    Args:
        detector: what `unfold.load` or `unfold.detector` returns, or one of your own.
        output: "bit" for LLRs, `[..., K, bits]`; or "symbol" for logits, `[..., K, 2**bits]`.
        hard_out: whether to decide: 0. or 1., `[..., K, bits]`; or int32 indices, `[..., K]`.
    """

    def __init__(self, detector: Detector, output: str = "bit", hard_out: bool = False) -> None:
        super().__init__()
        if not isinstance(detector, Detector):
            raise UnfoldError(
                f"{detector!r} is no detector; pass unfold.load(…) or unfold.detector(…)."
            )
        self.detector = detector
        self.output = one_of("output", output, ("bit", "symbol"))
        self.hard_out = hard_out
        if output == "symbol" and isinstance(detector.constellation, MixedConstellation):
            raise UnfoldError('Sionna numbers the symbols of one modulation; use output="bit".')
        self._plain = {x: not _takes(getattr(detector, x), "noise_cov") for x in ("forward", "llr")}

    def for_pusch(self, transmitter: Any, stream_management: Any = None) -> Any:
        """Return the `mimo_detector` of a `PUSCHReceiver`.

        Args:
            transmitter: the link's `PUSCHTransmitter`.
            stream_management: Sionna's; by default, one receiver gets the streams of all users.
        """
        with own_random_state():
            from sionna.phy.mimo import StreamManagement
            from sionna.phy.ofdm import OFDMDetector
        grid, bits = transmitter.resource_grid, int(transmitter._num_bits_per_symbol)
        if (self.output, self.hard_out) != ("bit", False):
            raise UnfoldError('A PUSCH receiver needs LLRs; use output="bit" and hard_out=False.')
        constellation = self.detector.constellation
        if bits != constellation.bits or isinstance(constellation, MixedConstellation):
            raise UnfoldError(
                f"The transmitter sends {2**bits}-QAM, not {constellation.name}; "
                f'use unfold.load("soft", modulation="{2**bits}qam").'
            )
        everyone = torch.ones(1, grid.num_tx, dtype=torch.bool).numpy()
        streams = stream_management or StreamManagement(everyone, grid.num_streams_per_tx)
        return OFDMDetector(self, "bit", grid, streams, transmitter.precision, transmitter.device)

    def forward(
        self, y: Tensor, h: Tensor, s: Tensor | float, prior: Tensor | None = None
    ) -> Tensor:
        """Detect. Whitening takes a Cholesky factorisation, unless every `s` is diagonal.

        Args:
            y: the received vectors, complex `[..., N]`. The leading axes of all inputs broadcast.
            h: the channels, complex `[..., N, K]`.
            s: the noise covariance, `[..., N, N]`; or a real variance, one or `[...]`.
            prior: LLRs, `[..., K, bits]`, or for "symbol" also logits. The output is extrinsic.
        """
        if y.ndim == 5 and h.ndim == 7:
            raise UnfoldError(
                "These are whole resource grids; "
                "give PUSCHReceiver adapter.for_pusch(transmitter), "
                "or wrap the adapter in sionna.phy.ofdm.OFDMDetector."
            )
        if y.ndim < 1 or h.shape[-2:-1] != y.shape[-1:]:
            raise UnfoldError(
                f"y is {list(y.shape)} and h is {list(h.shape)}; pass [..., N] and [..., N, K]."
            )
        # With as many leading axes as y, no axis of h is taken for the B of [B, V, N].
        h = h.reshape((1,) * (y.ndim + 1 - h.ndim) + h.shape)
        y = y.reshape((1,) * (h.ndim - 1 - y.ndim) + y.shape)
        noise, constellation = _noise(s, y), self.detector.constellation
        if self.hard_out and prior is None:
            return self._decided(constellation.to_bits(self._call("forward", y, h, noise)), y)
        if prior is not None:
            prior = self._bit_prior(prior)
            prior = prior.expand(torch.broadcast_shapes(prior.shape, (*y.shape[:-1], 1, 1)))
        llr = self._call("llr", y, h, noise if prior is None else noise | {"prior": prior})
        if self.hard_out:
            return self._decided(llr > 0, y)
        if self.output == "bit":
            return llr
        return nn.functional.logsigmoid(llr[..., None, :] * (2 * self._labels(llr) - 1)).sum(-1)

    def _call(self, method: str, y: Tensor, h: Tensor, more: dict[str, Any]) -> Tensor:
        """A method of only (y, h, noise_var) gets `[B, N]`, and white noise of variance one."""
        function = self.detector if method == "forward" else self.detector.llr
        if not self._plain[method]:
            out: Tensor = function(y, h, **more)
            return out
        call = prepared(y, h, more.get("noise_var"), more.get("noise_cov"))
        scale, vectors = call.noise_var.rsqrt()[:, None, None], call.y.shape[1]
        y, h = (call.y * scale).flatten(0, 1), (call.h * scale).repeat_interleave(vectors, 0)
        prior = {"prior": call.arranged(more["prior"], 2).flatten(0, 1)} if "prior" in more else {}
        out = torch.unflatten(function(y, h, 1.0, **prior), 0, (-1, vectors))
        restored: Tensor = call.restored(out)
        return restored

    def _labels(self, like: Tensor) -> Tensor:
        """Return the bits of each of Sionna's symbols, `[2**bits, bits]`."""
        bits = self.detector.constellation.bits
        shifts = torch.arange(bits - 1, -1, -1, device=like.device)
        return torch.arange(2**bits, device=like.device)[:, None] >> shifts & 1

    def _decided(self, bits: Tensor, y: Tensor) -> Tensor:
        if self.output == "bit":
            return bits.to(y.real.dtype)
        shifts = torch.arange(bits.shape[-1] - 1, -1, -1, device=y.device)
        return (bits.long() << shifts).sum(-1).int()

    def _bit_prior(self, prior: Tensor) -> Tensor:
        if not self.detector.takes_prior:
            raise UnfoldError(f"{type(self.detector).__name__} {NO_PRIOR}.")
        ones = self._labels(prior).bool()
        if self.output == "bit" or prior.shape[-1] != len(ones):
            return prior
        with_one, with_zero = (prior[..., None].masked_fill(x, -torch.inf) for x in (~ones, ones))
        return with_one.logsumexp(-2) - with_zero.logsumexp(-2)


def _takes(function: Callable[..., Any], keyword: str) -> bool:
    parameters = inspect.signature(function).parameters
    return keyword in parameters or any(x.kind == x.VAR_KEYWORD for x in parameters.values())


def _noise(s: Tensor | float, y: Tensor) -> dict[str, Any]:
    """Return the detector's noise argument, with the leading axes of `y`."""
    if not isinstance(s, Tensor) or not s.ndim:
        return {"noise_var": s}
    if s.shape[-2:] == y.shape[-1:] * 2 and (s.is_complex() or not _only_variances(s, y)):
        return {"noise_cov": s.to(torch.promote_types(s.dtype, torch.complex64))}
    if s.is_complex() or s.ndim >= y.ndim:
        raise UnfoldError(
            f"y is {list(y.shape)} and s is {list(s.shape)}; "
            "pass s as [..., N, N], or as real variances."
        )
    return {"noise_var": s.reshape((1,) * (y.ndim - 1 - s.ndim) + s.shape)}


def _only_variances(s: Tensor, y: Tensor) -> bool:
    """Tell whether a real `[..., N, N]` has the shape of the vectors, and can be no covariance."""
    if s.ndim >= y.ndim or s.shape != y.shape[-1 - s.ndim : -1] or not is_eager_cpu(s):
        return False
    symmetric = torch.allclose(s, s.mT, rtol=1e-3, atol=0, equal_nan=True)
    return bool(not (s < 0).any() and (not symmetric or torch.linalg.cholesky_ex(s).info.any()))
