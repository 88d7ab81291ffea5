"""Check the noise of each channel, and make it white."""

import torch
from torch import Tensor

from unfold.errors import UnfoldError, warn

SINGLE_EPS = torch.finfo(torch.float32).eps
MOST_JAMMERS = 4
LEAST_PIVOT = 1e-3  # of a covariance with a unit diagonal, for float32 to factorise it
THERMAL = "add the thermal noise, σ²I, which one from fewer samples than antennas lacks"
NOT_DEFINITE = f"The noise covariance is not positive definite; {THERMAL}."


def is_eager_cpu(x: Tensor) -> bool:
    """Tell whether to look at values. That would stall an accelerator or break a compiled graph."""
    return x.is_cpu and not torch.compiler.is_compiling()


def white(y: Tensor, h: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return `y`, `h` and `noise_var`, given `noise` as `[B]`, `[B, N]` or `[B, N, N]`.

    The noise becomes white at its mean variance, so white noise changes nothing. Where it is NaN,
    so is `y`, which spoils that channel's vectors in every detector, and no others. An antenna
    with an infinite variance is left out, whatever it delivers. So is one that delivers only
    zeros and has the variance zero.
    """
    if noise.ndim == 1 and is_eager_cpu(noise) and (noise >= 0).all():
        return y, h, noise
    if noise.ndim > 1:
        y, h, noise = _without_dead_antennas(y, h, noise)
    unknown = noise.isnan().reshape(len(noise), *noise.shape[1:], 1).flatten(1).any(1)
    if not is_eager_cpu(noise) or unknown.any():
        plain = torch.eye(h.shape[1], device=h.device) if noise.ndim == 3 else 1
        noise = torch.where(unknown.view(-1, *[1] * (noise.ndim - 1)), plain, noise)
        y = torch.where(unknown[:, None, None], torch.nan, y)
    if noise.ndim == 1:
        if is_eager_cpu(noise) and (noise < 0).any():
            raise UnfoldError("noise_var is negative; pass the noise variance, not decibels.")
        return y, h, noise
    variances = noise if noise.ndim == 2 else noise.diagonal(dim1=1, dim2=2).real
    if is_eager_cpu(noise) and not (variances > 0).all():
        raise UnfoldError(NOT_DEFINITE)
    variances = variances.to(h.real.dtype)
    mean = variances.mean(1)
    weights = (mean[:, None] / variances).sqrt()
    y, h = y * weights[:, None], h * weights[..., None]
    if noise.ndim == 2 or (
        is_eager_cpu(noise)
        and not noise.requires_grad
        and noise.count_nonzero() == variances.numel()
    ):
        return y, h, mean
    root = _root(noise, h.dtype)
    both = torch.cat([y.mT, h], 2).to(root.dtype)
    both = torch.linalg.solve_triangular(root, both, upper=False).to(h.dtype)
    return both[..., : y.shape[1]].mT, both[..., y.shape[1] :], mean


def _without_dead_antennas(y: Tensor, h: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """They get zeros, and the others' mean variance. With no others, that is NaN."""
    variances = noise if noise.ndim == 2 else noise.diagonal(dim1=1, dim2=2).real
    dead = variances == torch.inf
    if not is_eager_cpu(noise) or (variances == 0).any():
        dead |= (variances == 0) & (y == 0).all(1) & (variances > 0).any(1, keepdim=True)
    if is_eager_cpu(noise) and not dead.any():
        return y, h, noise
    usual = variances.masked_fill(dead, 0).sum(1, keepdim=True) / (~dead).sum(1, keepdim=True)
    if noise.ndim == 2:
        noise = torch.where(dead, usual, noise)
    else:
        noise = torch.where(dead[:, None] | dead[..., None], (usual * dead).diag_embed(), noise)
    return y.masked_fill(dead[:, None], 0), h.masked_fill(dead[..., None], 0), noise


def _root(covariance: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the Cholesky factor of the correlations; with a jammer, in complex128."""

    def correlations(kind: torch.dtype) -> Tensor:
        matrix = covariance.to(kind)
        weights = matrix.diagonal(dim1=1, dim2=2).real.rsqrt()
        return matrix * (weights[:, None] * weights[..., None])

    def factor(matrix: Tensor) -> tuple[Tensor, Tensor]:
        root, failed = torch.linalg.cholesky_ex(matrix)
        least = root.detach().diagonal(dim1=1, dim2=2).real.square().amin(1)
        return root, least.masked_fill(failed != 0, 0)

    root, least = factor(matrix := correlations(dtype))
    if not is_eager_cpu(covariance):
        return root
    if ((matrix - matrix.mH).abs() > 1e-3).any():
        raise UnfoldError("The noise covariance is not Hermitian; pass E[w wᴴ].")
    if (least > LEAST_PIVOT).all():
        return root
    root, least = factor(matrix := correlations(torch.complex128))
    single = covariance.dtype in (torch.float32, torch.complex64)
    rounding = SINGLE_EPS if single else torch.finfo(torch.float64).eps
    rounding *= matrix.shape[1] ** 0.5  # the norm of the matrix's errors
    if not (lost := least < 2 * rounding).any():
        return root
    root, least = factor(matrix + 4 * rounding * lost[:, None, None] * torch.eye(matrix.shape[1]))
    if not single or not (least > 0).all():
        raise UnfoldError(NOT_DEFINITE)
    # Rounding loses the thermal noise only beside a few strong directions.
    singular = matrix.detach()[lost]
    rank = torch.linalg.matrix_rank(singular, atol=100 * rounding, hermitian=True).min()
    jammed = "; if it has that, and a jammer, pass it as complex128" * bool(rank <= MOST_JAMMERS)
    warn(f"A noise covariance is singular, so the LLRs are overconfident; {THERMAL}{jammed}.")
    return root
