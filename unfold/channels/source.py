"""What every source of channels offers: sets of drops that never overlap."""

import hashlib
import inspect
import os
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from unfold.errors import MAX_ANTENNAS, MAX_USERS
from unfold.settings import Seed, Settings

Split = Literal["train", "val", "test"]
SPLITS: tuple[Split, ...] = ("train", "val", "test")
MOST_MEASURED = 20_000  # matrices, for their mean power
Stamp = tuple[Path, int, int]
Indices = NDArray[np.int64]
Matrices = NDArray[np.complexfloating]
Antennas = Annotated[int, Field(ge=1, le=MAX_ANTENNAS)]
Users = Annotated[int, Field(ge=1, le=MAX_USERS)]
Drops = Annotated[int, Field(ge=1, le=10**7)]


@dataclass(frozen=True)
class ChannelSet:
    """The channels of one split.

    Args:
        drops: the number of independent placements of the users.
        per_drop: the number of related matrices in each, such as subcarriers.
        antennas: N.
        users: K.
        read: maps the indices of drops, `[B]`, and those within them, `[B]`, to a complex NumPy
            array, `[B, N, K]`. The same indices must always give the same matrices.
    """

    drops: int
    per_drop: int
    antennas: int
    users: int
    read: Callable[[Indices, Indices], Matrices]

    def __len__(self) -> int:
        return self.drops * self.per_drop

    def in_order(self, start: int, stop: int) -> tuple[Indices, Matrices]:
        """Return drops and matrices `start` to `stop` of an endless cycle through the set.

        It visits every drop once before it returns to any, so a short run is as varied as
        it can be.
        """
        lap, drop = np.divmod(np.arange(start, stop), self.drops)
        return drop, self.read(drop, (lap + drop) % self.per_drop)

    def sample(self, count: int, rng: np.random.Generator) -> Matrices:
        """Return `count` matrices drawn with replacement."""
        return self.read(
            rng.integers(self.drops, size=count), rng.integers(self.per_drop, size=count)
        )


class Source(Settings):
    """A kind of channel, and what happens to each matrix before the detector sees it.

    A subclass is a pydantic model, whose fields are its keys in the `data` group.

    Args:
        normalize: "column" for columns of unit norm, "matrix" for a mean of one, or "none".
        power_spread_db: each user's power is uniform over this range, in dB.
        estimation_error_db: the power of the error in the detector's H, in dB against H.
        noise: "matrix" if each matrix meets the SNR; "fixed" for one variance for all.
        pilots: the number of orthogonal pilots from which the detector's H is estimated.
    """

    normalize: Literal["column", "matrix", "none"] = "column"
    power_spread_db: Annotated[float, Field(ge=0, le=100)] = 0.0
    estimation_error_db: Annotated[float, Field(ge=-200, le=20)] | None = None
    noise: Literal["matrix", "fixed"] = "matrix"
    pilots: Annotated[int, Field(ge=1, le=10**6)] | None = None

    @abstractmethod
    def size(self) -> tuple[int, int]:
        """Return N and K, without slow work."""

    @abstractmethod
    def open(self, split: Split) -> ChannelSet:
        """Return the drops of one split. No drop may be in two of them.

        Args:
            split: "train", "val" or "test".
        """

    def model_name(self) -> str:
        """Return the channel model in a few words, for the title of a table or a figure."""
        return type(self).__name__

    def mean_energy(self) -> float:
        """Return the mean of ‖H‖² as the matrices are read; by default, over the test drops."""
        return _measured_energy(self, self.channel_digest())

    def model_caveats(self) -> list[str]:
        """Return what a reader of results on these channels must be told."""
        return []

    def channel_digest(self) -> str | None:
        """Return a digest of what the keys do not tell: by default, of the files that they name."""
        paths = [Path(x) for _, x in self if isinstance(x, str | Path) and os.path.isfile(x)]  # noqa: PTH113
        return _digest_of_files(tuple(map(stamp, paths))) if paths else None


class Drawn(Source):
    """A model whose matrices are its drops, each made on demand from a random stream of its own."""

    antennas: Antennas = 64
    users: Users = 16
    train_drops: Drops = 10**6
    val_drops: Drops = 3000
    test_drops: Drops = 10_000
    seed: Seed = 0

    def size(self) -> tuple[int, int]:
        return self.antennas, self.users


def stamp(path: Path) -> Stamp:
    """Return the path with what changes when the file does, even if a copy keeps its time."""
    status = path.stat()
    return path, status.st_size, hash((status.st_mtime_ns, status.st_ctime_ns, status.st_ino))


@lru_cache(maxsize=16)
def _digest_of_files(files: tuple[Stamp, ...]) -> str:
    total = hashlib.sha256()
    for path, _, _ in files:
        with path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()


@lru_cache(maxsize=16)
def _measured_energy(source: Source, digest: str | None) -> float:
    channels = source.open("test")
    count, total = min(len(channels), MOST_MEASURED), 0.0
    for start in range(0, count, 100):
        matrices = channels.in_order(start, min(start + 100, count))[1]
        total += float(np.square(np.abs(matrices).astype(float)).sum())
    return total / count


def pilots_of(source: Source) -> int | None:
    """Return the number of pilots, unless the class has a field of that name for its own use."""
    below = (kind for kind in type(source).__mro__ if kind is not Source)
    return None if any("pilots" in inspect.get_annotations(x) for x in below) else source.pilots


def name_of(source: Source) -> str:
    """Return what the source's `name()` gives if it has one, and else its `model_name`."""
    return str(_own(source, "name") or source.model_name())


def title_of(source: Source) -> str:
    """Return the name, the size, and whatever is done to the matrices; or its own `title()`."""
    return str(_own(source, "title") or _usual_title(source))


def _usual_title(source: Source) -> str:
    error_db = source.estimation_error_db
    parts = [
        name_of(source),
        "{} × {}".format(*source.size()),
        f"normalize={source.normalize}" if source.normalize != "column" else "",
        f"{source.power_spread_db:g} dB power spread" if source.power_spread_db else "",
        "" if error_db is None else f"{error_db:g} dB estimation error",
        "fixed noise" if source.noise == "fixed" else "",
        f"{source.pilots} pilots" if pilots_of(source) else "",
    ]
    return ", ".join(filter(None, parts))


def caveats_of(source: Source) -> list[str]:
    """Return what the source's `caveats()` gives if it has one, and else its `model_caveats`."""
    own = _own(source, "caveats")
    return list(source.model_caveats() if own is None else own)


def _own(source: Source, name: str) -> Any:
    method = getattr(type(source), name, None)
    return method(source) if callable(method) else None


class _Method:
    """A method that only instances show. Pydantic would take a plain one for a field's default."""

    def __init__(self, function: Callable[[Source], Any]) -> None:
        self.function = function

    def __get__(self, source: Source | None, kind: type) -> Any:
        if source is None:
            raise AttributeError
        return partial(self.function, source)


# A subclass may write these, and call them through `super()`, or have fields of their names.
Source.name = _Method(lambda source: source.model_name())  # type: ignore[attr-defined]
Source.title = _Method(_usual_title)  # type: ignore[attr-defined]
Source.caveats = _Method(lambda source: source.model_caveats())  # type: ignore[attr-defined]
