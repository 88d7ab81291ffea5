"""The channels of one file or of a glob, split by drop."""

import logging
import math
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from unfold.channels.files.drawing import Stored
from unfold.channels.files.similarity import shared_channels
from unfold.channels.files.sizes import Sizes
from unfold.channels.files.survey import Request, Survey, stamps, survey
from unfold.channels.source import SPLITS, Antennas, ChannelSet, Source, Split, Users
from unfold.errors import UnfoldError
from unfold.settings import Seed

IN_MEMORY_BYTES = 2**29  # a larger split stays on disk
PART_BYTES = 2**26
SHARED = "The splits share their drops (data.share_drops), so the test was not on unseen channels."
Fraction = Annotated[float, Field(ge=0, le=1)]
log = logging.getLogger(__name__)


class Files(Source):
    """The files, in natural order, are one list of drops: training first, test last."""

    path: str
    key: str | tuple[str, str] | None = None
    axes: tuple[str, ...] | None = None
    antennas: Antennas | None = None
    users: Users | None = None
    val_fraction: Fraction = 0.1
    test_fraction: Fraction = 0.2
    pick_users: Users | None = None
    skip_bad: bool = False
    share_drops: bool = False
    seed: Seed = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.val_fraction + self.test_fraction > 1 and self.test_fraction < 1:
            raise ValueError("val_fraction and test_fraction add up to more than 1; lower one.")
        return self

    def survey(self) -> Survey:
        """Return how the files are read."""
        files, sizes = stamps(self.path), Sizes(self.antennas, self.users, self.pick_users)
        return survey(Request(self.key, self.axes, sizes, len(files)), files)

    def size(self) -> tuple[int, int]:
        _, antennas, users = self.survey().drop_shape
        return antennas, self.pick_users or users

    def model_name(self) -> str:
        return Path(self.path).name

    def model_caveats(self) -> list[str]:
        found = self.survey()
        return [*found.doubts, *([SHARED] if self.share_drops else self._overlap(found))]

    def channel_digest(self) -> str:
        return self.survey().digest

    def splits_users(self) -> bool:
        """Tell whether there is one pool and no drops, so that the splits divide the users."""
        return bool(self.pick_users) and self.survey().starts[-1] == 1

    def splits(self, total: int) -> dict[Split, range]:
        """Divide so many drops, or users."""
        if self.share_drops:
            return dict.fromkeys(SPLITS, range(total))
        test = max(round(total * self.test_fraction), self.test_fraction > 0)
        val = min(max(round(total * self.val_fraction), self.val_fraction > 0), total - test)
        train = total - test - val
        ends = (0, train, total - test, total)
        return {name: range(ends[n], ends[n + 1]) for n, name in enumerate(SPLITS)}

    def open(self, split: Split) -> ChannelSet:
        found = self.survey()
        if self.pick_users and self.splits_users():
            pool = self._stored(found, range(1), in_memory=True)
            return self._of_users(pool, split, self.pick_users)
        total = found.starts[-1]
        if not (drops := self.splits(total)[split]):
            remedy = "change data.val_fraction or data.test_fraction"
            if total < len(SPLITS):
                remedy = "add data.share_drops=true to train and test on the same ones"
            raise UnfoldError(
                f"None of the {total} drops is left for {split}; {remedy}, "
                "or name another axis drop in data.axes."
            )
        log.info("%s: drops %d to %d of %d", split, drops.start, drops.stop - 1, total)
        if not self.share_drops:
            self._overlap(found)
        size = 8 * len(drops) * math.prod(found.drop_shape)
        stored = self._stored(found, drops, in_memory=size <= IN_MEMORY_BYTES)
        if self.pick_users:
            return stored.from_each_drop(self.pick_users, [self.seed, drops.start])
        if skipped := int(stored.bad.any(2).sum()):
            matrices = stored.bad[..., 0].size
            log.warning("%s: left out %d of %d matrices as bad", split, skipped, matrices)
        return stored.whole()

    def _stored(self, found: Survey, drops: range, *, in_memory: bool) -> Stored:
        how = {"skip_bad": self.skip_bad, "in_memory": in_memory}
        stored = Stored.of(found, drops, self.normalize, **how, part_bytes=PART_BYTES)
        if self.pick_users and stored.bad.any():
            alive, good = stored.usable()
            counts = (~good).sum(), good.size, (~alive).sum(), alive.size
            log.warning("Left out %d of %d users and %d of %d matrices as bad", *counts)
        return stored

    def _of_users(self, stored: Stored, split: Split, pick: int) -> ChannelSet:
        good = np.flatnonzero(stored.usable()[1][0])
        share = self.splits(len(good))[split]
        if len(share) < pick:
            raise UnfoldError(
                f"{split} gets {len(share)} of the {len(good)} users, too few to draw "
                f"{pick}; change "
                "data.val_fraction and data.test_fraction, or add data.share_drops=true."
            )
        own = good[share.start : share.stop]
        log.info("%s: users %d to %d of %d", split, own[0], own[-1], stored.bad.shape[2])
        return stored.from_users(own, pick, [self.seed, SPLITS.index(split)])

    def _overlap(self, found: Survey) -> tuple[str, ...]:
        train, _, test = self.splits(found.starts[-1]).values()
        return _overlap(found, train, test) if train and test else ()


@lru_cache(maxsize=4)
def _overlap(found: Survey, train: range, test: range) -> tuple[str, ...]:
    """Warn, once, if the test matrices are much like those of training."""
    if (likeness := shared_channels(found.sample(train, 64), found.sample(test, 24))) is None:
        return ()
    text = (
        f"The test matrices are strongly correlated with those of training ({likeness:.2f}), so "
        "they are not unseen; in data.axes, name only an axis of independent placements drop."
    )
    log.warning("Warning: %s", text)
    return (text,)
