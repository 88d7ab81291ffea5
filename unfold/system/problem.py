"""The real-valued form of y = H s + w, reduced to what the detectors need."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from unfold.constellation import Constellation
from unfold.errors import check_memory
from unfold.system.precision import above_rounding
from unfold.system.prior import Prior


def scaled_gram(h: Tensor) -> tuple[Tensor, Tensor]:
    """Return HᴴH with a mean diagonal of one, and the factor that gave it that, `[B, 1, 1]`."""
    g = h.mH @ h
    power = g.real.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
    scale = 1 / power.masked_fill(power < torch.finfo(power.dtype).tiny, 1)
    return torch.complex(g.real * scale, g.imag * scale), scale


@dataclass(frozen=True)
class Problem:
    """y = H s + w in D real entries, [Re s; Im s], so D is 2K, or K for BPSK.

    All is multiplied by `scale`, which gives G a mean diagonal of one, so path loss cannot
    underflow a later step. G is symmetric, so `x @ gram` is G x for a batch of rows.

    Args:
        gram: G = HᵀH, `[B, D, D]`.
        b: Hᵀy, `[B, V, D]`.
        energy: ‖y‖², `[B, V, 1]`.
        noise_var: the variance of a complex noise sample, `[B, 1, 1]`; `noise` is a real one's.
        scale: the factor that the four above have been given, `[B, 1, 1]`.
        antennas: N.
        axes: the real entries of a symbol: 2, or 1 for BPSK.
        prior: what a decoder knows of the entries, if anything.
        gains: with a modulation for each user, the factor of each entry that H has taken, `[D]`.
    """

    gram: Tensor
    b: Tensor
    energy: Tensor
    noise_var: Tensor
    scale: Tensor
    antennas: int
    axes: int = 2
    prior: Prior | None = None
    gains: Tensor | float = 1.0

    @classmethod
    def of(
        cls,
        y: Tensor,
        h: Tensor,
        noise_var: Tensor,
        constellation: Constellation,
        prior: Tensor | None = None,
    ) -> Self:
        """Reduce checked inputs. With a `prior`, each vector becomes a channel of its own."""
        g, scale = scaled_gram(h)
        re, im = g.real.contiguous(), g.imag
        if constellation.axes == 2:
            re = torch.cat([torch.cat([re, -im], 2), torch.cat([im, re], 2)], 1)
        b = constellation.to_real(y @ h.conj()) * scale
        if isinstance(gains := constellation.gains(b), Tensor):
            re, b = re * gains * gains[:, None], b * gains.square()  # `to_real` has divided by them
        energy = (y.real.square() + y.imag.square()).sum(-1, keepdim=True) * scale
        own = g if constellation.axes == 2 else g.real
        noise_var = above_rounding(noise_var[:, None, None] * scale, own)
        problem = cls(re, b, energy, noise_var, scale, h.shape[1], constellation.axes, None, gains)
        if prior is None:
            return problem
        known = Prior.of(prior.flatten(0, 1)[:, None].to(b), constellation)
        return replace(problem.one_channel_per_vector(), prior=known)

    def one_channel_per_vector(self) -> Self:
        """Return the problem with one vector on each of B · V channels."""
        size = 4 * self.b.numel() * self.b.shape[-1] * self.b.element_size()
        check_memory("The matrices of all vectors", size, "Use a smaller batch.")
        gram, noise_var, scale = (
            x.repeat_interleave(self.b.shape[1], 0) for x in (self.gram, self.noise_var, self.scale)
        )
        b, energy = (x.flatten(0, 1)[:, None] for x in (self.b, self.energy))
        return replace(self, gram=gram, b=b, energy=energy, noise_var=noise_var, scale=scale)

    def propagate_nan(self, x: Tensor) -> Tensor:
        """Return `x` with NaN in each vector whose inputs are not finite."""
        return x + 0 * (self.energy + self.diagonal.sum(-1, keepdim=True)).detach()

    @property
    def noise(self) -> Tensor:
        """The variance of a real noise sample, raised to what G's rounding leaves visible."""
        return self.clamp_to_rounding(self.noise_var * self.axes / 2).clamp_max(1e12) / self.axes

    @property
    def uniform_loading(self) -> Tensor:
        """The noise variance over the energy of each entry, `[B, 1, D]`: the loading of LMMSE."""
        return (self.noise * self.axes * self.gains**2).expand_as(self.diagonal)

    @property
    def eps(self) -> float:
        """The spacing of floating-point numbers at one."""
        return torch.finfo(self.b.dtype).eps

    @property
    def diagonal(self) -> Tensor:
        """The diagonal of G, `[B, 1, D]`."""
        return self.gram.diagonal(dim1=1, dim2=2)[:, None]

    def residual(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return ‖Hx − y‖², `[B, V, 1]`, and half its gradient, Gx − b, `[B, V, D]`.

        Args:
            x: a real estimate, `[B, V, D]`.
        """
        q = torch.baddbmm(self.b, x, self.gram, beta=-1)
        return self.energy + (x * (q - self.b)).sum(-1, keepdim=True), q

    def clamp_to_rounding(self, value: Tensor) -> Tensor:
        """Raise a variance or a diagonal loading to what G's rounding errors leave visible."""
        return value.clamp_min(2 * self.gram.shape[-1] * self.eps)

    def loaded_inverse(self, loading: Tensor) -> Tensor:
        """Return (G + loading · I)⁻¹, also for a singular G and no loading."""
        eye = torch.eye(self.gram.shape[-1], dtype=self.gram.dtype, device=self.gram.device)
        inverse: Tensor = torch.linalg.inv_ex(
            self.gram + self.clamp_to_rounding(loading) * eye
        ).inverse
        return inverse
