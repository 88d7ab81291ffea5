"""Square constellations of unit mean energy, with the bit labels of 3GPP TS 38.211.

A square constellation is one set of equally spaced levels on each real axis, so everything here
works on real entries. A complex vector of K symbols is the real vector [Re; Im] of 2K entries;
for BPSK it is the K real parts alone. BPSK is 1 − 2b, on the real axis, unlike that of TS 38.211.
"""

import math
import re
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.errors import UnfoldError

BITS_PER_SYMBOL = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
REAL_BPSK = "our bpsk is 1 − 2b; for 3GPP's, (1 + j)(1 − 2b)/√2, pass h · (1 + j)/√2."


@dataclass(frozen=True)
class Constellation:
    """A modulation with unit mean energy: the same equally spaced levels on each real axis.

    It has `bits` in a symbol, `axes`, `size` levels on an axis, the largest level `a_max`, and
    `half_distance` from a level to its decision boundary.

    Args:
        name: bpsk, qpsk, 16qam, 64qam or 256qam. `QAM16`, `16-QAM` and `4qam` are understood too.
    """

    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise UnfoldError(
                f"Unknown modulation: a {type(self.name).__name__}, not a name. Use one of "
                f"{', '.join(BITS_PER_SYMBOL)}; other sets of points are not supported."
            )
        text = re.sub(r"[\s_-]", "", str(self.name).lower())
        name = re.sub(r"^qam(\d+)$", r"\1qam", text)
        name = {"4qam": "qpsk", "4psk": "qpsk", "2psk": "bpsk"}.get(name, name)
        if name != "bpsk" and "bpsk" in name:
            raise UnfoldError(f"Unknown modulation {self.name!r}. Use bpsk: {REAL_BPSK}")
        if name not in BITS_PER_SYMBOL and "psk" in name:
            raise UnfoldError(
                f"Unknown modulation {self.name!r}. PSK is not supported: the detectors decide the "
                "real and the imaginary part apart, so the points must form a square grid. Use "
                f"{', '.join(BITS_PER_SYMBOL)}."
            )
        if name not in BITS_PER_SYMBOL:
            raise UnfoldError(
                f"Unknown modulation {self.name!r}. Only BPSK and square QAM are supported: "
                f"{', '.join(BITS_PER_SYMBOL)}."
            )
        object.__setattr__(self, "name", name)

    @property
    def bits(self) -> int:
        """Bits in one symbol."""
        return BITS_PER_SYMBOL[self.name]

    @property
    def axes(self) -> int:
        """Real axes in use: one for BPSK, otherwise two."""
        return min(self.bits, 2)

    @property
    def size(self) -> int:
        """Levels on one axis."""
        return 1 << (self.bits // self.axes)

    @property
    def half_distance(self) -> float:
        """Distance from a level to its decision boundary."""
        return math.sqrt(3 / (self.axes * (self.size**2 - 1)))

    @property
    def a_max(self) -> float:
        """The largest level."""
        return (self.size - 1) * self.half_distance

    def check_users(self, users: int) -> None:
        """Refuse a number of users that the modulation does not fit."""

    def sizes(self, like: Tensor) -> Tensor | int:
        """Return how many levels each real entry has: one number, or `[D]` like the real `like`."""
        return self.size

    def gains(self, like: Tensor) -> Tensor | float:
        """Return what each real entry is multiplied by in its symbol."""
        return 1.0

    def invalid_levels(self, like: Tensor) -> Tensor | None:
        """Return logits that rule out the levels an entry lacks, `[D, levels]`, if any does."""
        return None

    def user_bits(self) -> Tensor | None:
        """Return each user's bits in a symbol, for the kernels, if they may differ."""
        return None

    def names(self, users: int) -> list[str]:
        """Return each user's modulation."""
        return [self.name] * users

    def used_bits(self, users: int) -> Tensor:
        """Return which of the `[K, bits]` bits of a vector carry data."""
        return torch.ones(users, self.bits, dtype=torch.bool)

    def levels(self, like: Tensor) -> Tensor:
        """Return the levels of an axis in rising order, `[levels]`.

        Args:
            like: a real tensor of any shape, whose type and device the result gets.
        """
        return self.level(torch.arange(self.size, dtype=like.dtype, device=like.device))

    def level(self, index: Tensor) -> Tensor:
        """Return the levels with the given floating-point indices."""
        return (index - (self.size - 1) / 2) * (2 * self.half_distance)

    def index(self, x: Tensor) -> Tensor:
        """Return the index of the level nearest to each real entry, as a float."""
        half = self.size // 2
        return (x * (0.5 / self.half_distance) - 0.5).round().clamp(-half, half - 1) + half

    def nearest(self, x: Tensor, at: Tensor | None = None) -> Tensor:
        """Return P_S(x), the level nearest to each real entry. Zero goes to the level above.

        If `x` is not whole vectors, `at` tells which entries it holds.
        """
        half = self.size // 2
        cell = (x.detach() * (0.5 / self.half_distance)).sub_(0.5).round_().clamp(-half, half - 1)
        return cell.add_(0.5).mul_(2 * self.half_distance)

    def outermost(self, like: Tensor, at: Tensor | None = None) -> Tensor | float:
        """Return the largest level of each real entry, or of the entries `at`."""
        return self.a_max

    def to_real(self, x: Tensor) -> Tensor:
        """Return the real entries [Re; Im], `[..., D]`.

        Args:
            x: symbols, complex `[..., K]`.
        """
        return x.real if self.axes == 1 else torch.cat([x.real, x.imag], -1)

    def to_complex(self, x: Tensor) -> Tensor:
        """Return the complex symbols, `[..., K]`.

        Args:
            x: real entries, `[..., D]`.
        """
        if self.axes == 1:
            return torch.complex(x, torch.zeros_like(x))
        return torch.complex(*x.chunk(2, -1))

    def labels(self, device: torch.device) -> Tensor:
        """Return the bits of each level, `[levels, bits on an axis]`: a Gray code from the top."""
        return torch.tensor(self._labels(), device=device)

    def _labels(self) -> list[list[bool]]:
        # TS 38.211 gives the outermost level a one in every bit after the sign.
        width, from_top = self.bits // self.axes, range(self.size - 1, -1, -1)
        return [
            [((n ^ n >> 1) >> (width - 1 - i) & 1) != (i > 0) for i in range(width)]
            for n in from_top
        ]

    def interleave(self, per_entry: Tensor) -> Tensor:
        """Turn `[..., entries, bits on an axis]` into `[..., K, bits]`, the axes in turn."""
        return torch.stack(per_entry.chunk(self.axes, -2), -1).flatten(-2)

    def per_entry(self, per_user: Tensor) -> Tensor:
        """Turn `[..., K, bits]` bits or LLRs into `[..., entries, bits on an axis]`."""
        return torch.cat([per_user[..., axis :: self.axes] for axis in range(self.axes)], -2)

    def to_bits(self, x: Tensor) -> Tensor:
        """Return the bits of the nearest symbols, as booleans, `[..., K, bits]`.

        Args:
            x: symbols or estimates, complex `[..., K]`.
        """
        index = self.index(self.to_real(x).nan_to_num()).long()
        return self.interleave(self.labels(x.device)[index])

    def from_bits(self, bits: Tensor) -> Tensor:
        """Return the symbols that carry some bits, complex `[..., K]`.

        Args:
            bits: zeros and ones, `[..., K, bits]`.
        """
        labels = self.labels(bits.device)
        index = (self.per_entry(bits).bool()[..., None, :] == labels).all(-1).float().argmax(-1)
        return self.to_complex(self.level(index.float()))

    def wrong(self, x: Tensor, sent: Tensor) -> Tensor:
        """Return which complex estimates slice to another symbol than `sent`, or are NaN."""
        parts, sent = torch.view_as_real(x.resolve_conj()), sent.resolve_conj()
        differs = self.nearest(parts) != self.nearest(torch.view_as_real(sent).to(parts.dtype))
        return differs[..., 0] | differs[..., self.axes - 1]

    def gaussian_logits(self, r: Tensor, variance: Tensor) -> Tensor:
        """Return the log-likelihood of each level, up to a constant, for r = level + noise."""
        floor = torch.finfo(r.dtype).eps ** 2
        return (r[..., None] - self.levels(r)).square() / (
            -2 * variance.clamp_min(floor)[..., None]
        )

    def posterior(self, r: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of a level, given r = level + Gaussian noise.

        Args:
            r: real entries, `[..., D]`, which is also the shape of both results.
            variance: that of the noise in one real entry, in a shape that broadcasts to `r`.
        """
        levels = self.levels(r).view(-1, *[1] * r.ndim)
        floor = torch.finfo(r.dtype).eps ** 2
        p = ((r - levels).square() / (-2 * variance.clamp_min(floor))).softmax(0)
        mean = (p * levels).sum(0)
        return mean, (p * (levels - mean).square()).sum(0)

    def llr(self, logits: Tensor, *, max_log: bool = False) -> Tensor:
        """Turn `[..., entries, levels]` log-likelihoods into `[..., K, bits]` of log P(1)/P(0)."""
        reduce = torch.amax if max_log else torch.logsumexp
        per_bit = []
        for column in zip(*self._labels(), strict=True):
            zeros, ones = ([n for n, bit in enumerate(column) if bit == value] for value in (0, 1))
            per_bit.append(reduce(logits[..., ones], -1) - reduce(logits[..., zeros], -1))
        return self.interleave(torch.stack(per_bit, -1))
