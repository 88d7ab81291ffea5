"""Two users without a search, by LORD (Siti and Fitz, 2006), as in native/elements/two_users.h.

Each user in turn is the root. All of its points are tried, and the other user is sliced. That gives
the greatest logit of any vector with each level of the root's axes. An LLR sums over those levels.
Gram-Schmidt forms neither G nor an inverse, so float32 serves any channel.
"""

from functools import reduce
from typing import NamedTuple, Self

import torch
from torch import Tensor

from unfold.constellation import Constellation
from unfold.errors import check_memory
from unfold.system.prior import LARGEST_LLR, level_logits

QUIETEST = 1e-12  # the least noise over a user's mean power; float32 samples resolve no less
FAINT = 1e-9  # in deviations of the noise; one over it bounds the samples
BLURRED = 8  # noise blurs levels that lie fewer nats apart


class _Points(NamedTuple):
    """The root's P points. Up to a constant, a log-likelihood is `own` − |`seen` − a · other|²."""

    points: Tensor  # [P, axes], with the real axis slowest
    own: Tensor  # [B, V, P]
    seen: Tensor  # [B, V, P, axes]
    a: Tensor  # [B, 1, 1, 1]

    @classmethod
    def of(cls, y: Tensor, h: Tensor, root: int, constellation: Constellation) -> Self:
        """Take whitened inputs to the triangle u = a · other + b · root, v = d · root."""
        first, a = _direction(h[:, None, :, 1 - root])
        b, rest = _split(h[:, None, :, root], first)
        second, d = _direction(rest)
        u, left = _split(y, first)
        v, _ = _split(left, second)
        invalid = 0 * (u + v).real.detach()

        # Try the points. With a modulation for each user, the root may lack some.
        axes, entry = constellation.axes, torch.tensor(root, device=y.device)
        points = torch.cartesian_prod(*[constellation.levels(a)] * axes).view(-1, axes)
        size = 8 * u.numel() * points.numel() * a.element_size()
        check_memory("The points of all vectors", size, "Use a smaller batch.")
        u, v = (torch.view_as_real(x)[..., :axes].clamp(-1 / FAINT, 1 / FAINT) for x in (u, v))
        leak = b * torch.view_as_complex(torch.nn.functional.pad(points, (0, 2 - axes)))
        own = invalid - (v - d[..., None] * points).square().sum(-1)
        lacking = (points.abs() > 1.001 * constellation.outermost(a, entry)).any(-1)
        seen = u - torch.view_as_real(leak)[..., :axes]
        return cls(points, own - 1e30 * lacking, seen, a[..., None].clamp_min(FAINT))

    def sliced(self, other: int, constellation: Constellation) -> tuple[Tensor, Tensor]:
        """Return the other user's nearest point to each, and its log-likelihood."""
        nearest = constellation.nearest(self.seen / self.a, torch.tensor(other).to(self.a.device))
        return nearest, -(self.seen - self.a * nearest).square().sum(-1)


def estimate(y: Tensor, h: Tensor, noise_var: Tensor, constellation: Constellation) -> Tensor:
    """Return the likeliest vectors, `[B, V, 2]`."""
    y, h = _whitened(y, h, noise_var, constellation)
    tried = _Points.of(y, h, 1, constellation)
    others, of_others = tried.sliced(0, constellation)
    logits, best = (tried.own + of_others).max(-1)
    other = others.take_along_dim(best[..., None, None], 2)[:, :, 0]
    x = torch.stack([other, tried.points[best]], -1).flatten(-2) + 0 * logits[..., None]
    return constellation.to_complex(x) * (h != 0).any(1, keepdim=True)


def llrs(
    y: Tensor, h: Tensor, noise_var: Tensor, constellation: Constellation, prior: Tensor | None
) -> Tensor:
    """Return the extrinsic LLRs, `[B, V, 2, bits]`."""
    y, h = _whitened(y, h, noise_var, constellation)
    given = y.real.new_zeros(1, 1, 2, constellation.bits) if prior is None else prior
    given = given.clamp(-LARGEST_LLR, LARGEST_LLR)
    known, levels, tables = level_logits(given, constellation), constellation.levels(given), []
    for root in range(2):
        tried, of_other = _Points.of(y, h, root, constellation), known[:, :, None, 1 - root :: 2]
        if prior is None:
            likeliest = tried.sliced(1 - root, constellation)[1]
        else:  # The likeliest level of the other user need not be the nearest.
            each = zip(levels, of_other.unbind(-1), strict=True)
            logits = (logit - (tried.seen - tried.a * level).square() for level, logit in each)
            likeliest = reduce(torch.maximum, logits).sum(-1)

        # Where noise blurs the other user's levels, a Gaussian stands in for a share of them.
        p, a = of_other.softmax(-1), tried.a[..., 0]
        snr = 2 * a.square() * (p @ levels.square() - (p @ levels).square()).mean(-1)
        share = (BLURRED - (2 * a * constellation.half_distance).square()).relu() / (BLURRED + snr)
        gaussian = -(tried.seen - tried.a * (p @ levels)).square().sum(-1) / (1 + snr)
        tables.append(tried.own + likeliest.lerp(gaussian, share))

    best = torch.stack(tables, 2)
    if constellation.axes == 2:
        best = best.unflatten(-1, (len(levels), len(levels)))
        real, imaginary = known.chunk(2, 2)
        best = torch.cat([best + imaginary[..., None, :], best.mT + real[..., None, :]], 2).amax(-1)
    return (constellation.llr(best + known) - given) * (h != 0).any(1)[:, None, :, None]


def _whitened(
    y: Tensor, h: Tensor, noise_var: Tensor, constellation: Constellation
) -> tuple[Tensor, Tensor]:
    """Make the noise's variance one, and put the users' gains into H. BPSK gets real antennas."""
    power = _squared_norm(h, (1, 2)) / 2
    least = (power * QUIETEST).clamp_min(torch.finfo(power.dtype).tiny)
    whitener = noise_var[:, None, None].minimum(power / QUIETEST).maximum(least).rsqrt()
    gains = torch.as_tensor(constellation.gains(power)).to(power).flatten()[:2]
    y, h = y * whitener, h * whitener * gains
    if constellation.axes == 1:
        return torch.cat([y.real, y.imag], 2).to(y), torch.cat([h.real, h.imag], 1).to(h)
    return y, h


def _squared_norm(x: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    return (x.real.square() + x.imag.square()).sum(dim, keepdim=True)


def _direction(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the unit vector along x, and the length of x. Both are zero where x is."""
    square = _squared_norm(x, -1)
    over_length = square.clamp_min(FAINT**2).rsqrt()
    return x * over_length, square * over_length


def _split(x: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
    """Return the coordinate of x along a unit vector, and the rest of x."""
    along = (direction.conj() * x).sum(-1, keepdim=True)
    return along, x - along * direction
