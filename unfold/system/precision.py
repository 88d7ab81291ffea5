"""Find the channels that a precision cannot serve. native/system/channel.h has the same rules."""

import torch
from torch import Tensor

from unfold.system.whitening import is_eager_cpu

MOST_CONDITION = 1e4
LEAST_NOISE = 3e-8  # for a singular G with a mean diagonal of one, in double precision


def is_ill_conditioned(h: Tensor, noise_var: Tensor, *, inverse_free: bool = False) -> bool:
    """Tell whether any channel's trace(G) · max diag (G + σ²I)⁻¹ passes `MOST_CONDITION`.

    Rounding errors scale with the first factor, and the weakest direction that counts with one over
    the second. A detector that is `inverse_free` looks only at the diagonal of G.
    """
    if (
        h.dtype != torch.complex64
        or not is_eager_cpu(h)
        or torch._C._are_functorch_transforms_active()
    ):
        return False
    h, noise_var = h.detach(), noise_var.detach()
    trace = torch.linalg.vector_norm(torch.view_as_real(h.resolve_conj()), dim=(1, 2, 3)).square()
    if not (suspect := (trace > MOST_CONDITION * noise_var) & trace.isfinite()).any():
        return False
    h = h[suspect] / trace[suspect, None, None].sqrt()
    loading = (noise_var[suspect] / trace[suspect]).clamp_min(0.01 / MOST_CONDITION)
    loaded = h.mH @ h + loading[:, None, None] * torch.eye(h.shape[2])
    if inverse_free:
        return bool(loaded.diagonal(dim1=1, dim2=2).real.min() < 1 / MOST_CONDITION)
    inverse = torch.linalg.inv_ex(loaded).inverse
    return not inverse.diagonal(dim1=1, dim2=2).real.abs().max() <= MOST_CONDITION


def precise_enough(
    y: Tensor, h: Tensor, noise_var: Tensor, *, inverse_free: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the inputs, in double precision if a channel needs it."""
    if not is_ill_conditioned(h, noise_var, inverse_free=inverse_free):
        return y, h, noise_var
    return y.to(torch.complex128), h.to(torch.complex128), noise_var.double()


def above_rounding(noise_var: Tensor, gram: Tensor) -> Tensor:
    """Return the scaled noise, `[B, 1, 1]`, raised where G is singular and the noise almost zero.

    The inverse of G + σ²I is wrong by about ε/σ⁴ there, which ruins the sorted factor.
    """
    traced = not is_eager_cpu(gram) or torch._C._are_functorch_transforms_active()
    if noise_var.dtype != torch.float64 or traced or not (quiet := noise_var < LEAST_NOISE).any():
        return noise_var
    loaded = gram + noise_var.clamp_min(1e-12) * torch.eye(gram.shape[-1], dtype=noise_var.dtype)
    diagonal = (gram * torch.linalg.inv_ex(loaded).inverse).real.diagonal(dim1=1, dim2=2)
    singular = ~(diagonal.sum(1)[:, None, None] * LEAST_NOISE < 1)
    return noise_var.masked_fill(quiet & singular, LEAST_NOISE)
