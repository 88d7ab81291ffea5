"""A modulation for each user. native/system/grid.h does the same for the kernels.

All real entries lie on the grid of the largest modulation. A user with fewer levels takes the inner
ones, and its symbols are those entries times a gain, which the detectors put into its column of H.
The labels of the inner levels are those of the smaller modulation, once the bits that all of them
share are left out and the next one is inverted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unfold.constellation import BITS_PER_SYMBOL, Constellation
from unfold.errors import UnfoldError

BARRED = -1e20  # the logit of a level that an entry lacks
MIXING = "guided, soft, search, lmmse, sic, ep or kbest"


def constellation_of(modulation: str | Sequence[str]) -> Constellation:
    """Return that of one name, or of a list with one for each user. Commas also make a list."""
    if isinstance(modulation, list | tuple):
        return MixedConstellation(",".join(Constellation(name).name for name in modulation) + ",")
    listed = isinstance(modulation, str) and "," in modulation
    return (MixedConstellation if listed else Constellation)(modulation)  # type: ignore[arg-type]


@dataclass(frozen=True)
class MixedConstellation(Constellation):
    """Its `name` is the users' names with commas. Its levels are those of the largest."""

    _names: list[str] = field(init=False, repr=False, compare=False)
    _most: int = field(init=False, repr=False, compare=False)
    _each: Tensor = field(init=False, repr=False, compare=False)
    _places: Tensor = field(init=False, repr=False, compare=False)
    _signs: Tensor = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        names = [Constellation(name).name for name in self.name.split(",") if name]
        if not names or "bpsk" in names:
            raise UnfoldError("Give each user one of qpsk, 16qam, 64qam and 256qam; not bpsk.")
        each = [BITS_PER_SYMBOL[name] for name in names]
        # Where each user's bits lie among the largest modulation's, and with which sign.
        most, slots = max(each), range(max(each))
        places = [[n + (most - own) * (2 <= n < own) for n in slots] for own in each]
        signs = [
            [(n < own) * (-1 if own < most and n in (2, 3) else 1) for n in slots] for own in each
        ]
        vars(self).update(
            name=",".join(names) + "," * (len(names) == 1),
            _names=names,
            _most=most,
            _each=torch.tensor(each, dtype=torch.uint8),
            _places=torch.tensor(places),
            _signs=torch.tensor(signs, dtype=torch.int8),
        )

    @property
    def bits(self) -> int:
        return self._most

    def check_users(self, users: int) -> None:
        if users != len(self._names):
            raise UnfoldError(
                f"There are {len(self._names)} modulations for {users} users; give one for each."
            )

    def sizes(self, like: Tensor) -> Tensor:
        return (2 ** (self._each.to(like) / 2)).round().repeat(2)

    def gains(self, like: Tensor) -> Tensor:
        return ((self.size**2 - 1) / (self.sizes(like).square() - 1)).sqrt()

    def invalid_levels(self, like: Tensor) -> Tensor:
        outside = self.levels(like).abs() > self.sizes(like)[:, None] * self.half_distance
        return outside.to(like.dtype) * BARRED

    def user_bits(self) -> Tensor:
        return self._each

    def names(self, users: int) -> list[str]:
        self.check_users(users)
        return self._names

    def used_bits(self, users: int) -> Tensor:
        return self._signs != 0

    def index(self, x: Tensor) -> Tensor:
        return super().index(self.nearest(x))

    def nearest(self, x: Tensor, at: Tensor | None = None) -> Tensor:
        bound = self.outermost(x, at)
        return super().nearest(x.clamp(-bound, bound))

    def outermost(self, like: Tensor, at: Tensor | None = None) -> Tensor:
        bounds = (self.sizes(like) - 1) * self.half_distance
        return bounds if at is None else bounds[at]

    def to_real(self, x: Tensor) -> Tensor:
        return super().to_real(x) / self.gains(x.real)

    def to_complex(self, x: Tensor) -> Tensor:
        return super().to_complex(x * self.gains(x))

    def per_entry(self, per_user: Tensor) -> Tensor:
        """Take LLRs. The bits that a user lacks get zero."""
        signs, places = self._signs.to(per_user.device), self._places.to(per_user.device)
        own = (per_user * signs).where(signs != 0, 0)
        return super().per_entry(torch.zeros_like(own).scatter_add(-1, places.expand_as(own), own))

    def to_bits(self, x: Tensor) -> Tensor:
        return self._own(2 * super().to_bits(x).to(torch.int8) - 1) > 0

    def from_bits(self, bits: Tensor) -> Tensor:
        signs = self.per_entry(2 * bits.bool().float() - 1)
        agreement = signs @ (2 * self.labels(bits.device).float() - 1).T + self.invalid_levels(
            signs
        )
        return self.to_complex(self.level(agreement.argmax(-1).float()))

    def wrong(self, x: Tensor, sent: Tensor) -> Tensor:
        differs = self.index(self.to_real(x)) != self.index(self.to_real(sent))
        real, imaginary = differs.chunk(2, -1)
        return real | imaginary

    def gaussian_logits(self, r: Tensor, variance: Tensor) -> Tensor:
        return super().gaussian_logits(r, variance) + self.invalid_levels(r)

    def llr(self, logits: Tensor, *, max_log: bool = False) -> Tensor:
        return self._own(super().llr(logits + self.invalid_levels(logits), max_log=max_log))

    def _own(self, of_largest: Tensor) -> Tensor:
        signs, places = self._signs.to(of_largest.device), self._places.to(of_largest.device)
        return (of_largest.gather(-1, places.expand_as(of_largest)) * signs).where(signs != 0, 0)
