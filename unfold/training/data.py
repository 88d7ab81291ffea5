"""Batches that follow from the seed and the step alone, so a resumed run sees the same ones."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor

from unfold.channels.link import Batch, draw_symbols, transmit
from unfold.channels.source import ChannelSet, Source, Split
from unfold.channels.tr38901 import Tr38901
from unfold.constellation import Constellation
from unfold.training.settings import Training

STREAMS = ("backprop", "smoothed", "soft", "validation")
CHUNK = 250  # channels in a batch for validation or calibration


class Step(NamedTuple):
    """A training batch, its place in the run, each channel's SNR and a seed to explore with."""

    stage: str
    number: int
    batch: Batch
    snr_db: Tensor
    seed: int
    modulation: str | None = None


class System(NamedTuple):
    """Channels, a modulation and the SNRs to train at."""

    source: Source
    constellation: Constellation
    snr_db: tuple[float, float]


class Point(NamedTuple):
    """One SNR of one system, at which validation measures."""

    system: int
    snr_db: float
    name: str


class MimoData(LightningDataModule):
    """Fresh symbols, noise and SNRs on the training drops; fixed ones on the validation drops.

    The steps take the run's own system and those of `mix` in turn.
    """

    def __init__(
        self,
        source: Source,
        modulation: str,
        training: Training,
        seed: int,
        mix: Sequence[System] = (),
    ) -> None:
        super().__init__()
        self.source = source
        self.constellation = Constellation(modulation)
        self.systems = [System(source, self.constellation, training.snr_db), *mix]
        self.settings = training
        self.seed = seed
        self.points = [
            Point(n, snr_db, f"{f'mix_{n}_' if n else ''}{snr_db:g}_dB")
            for n, system in enumerate(self.systems)
            for snr_db in sorted(
                {*np.linspace(*system.snr_db, training.val_points).round(2).tolist()}
            )
        ]
        self.val_snr_db = [point.snr_db for point in self.points if not point.system]
        self._sets: dict[tuple[Source, Split], ChannelSet] = {}
        self._validation: list[tuple[int, Batch]] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sets": {}, "_validation": []}  # a new process opens them itself

    def setup(self, stage: str = "fit") -> None:
        for system in self.systems:
            self.channels(system.source, "train"), self.channels(system.source, "val")

    def channels(self, source: Source, split: Split) -> ChannelSet:
        """Return a split, which is opened once."""
        if (source, split) not in self._sets:
            most, opened = self.settings.generated_drops, source
            if most and isinstance(source, Tr38901):
                opened = source.model_copy(update={"train_drops": min(most, source.train_drops)})
            self._sets[source, split] = opened.open(split)
        return self._sets[source, split]

    def draw(
        self, stream: str, number: int, channels: int, snr_db: tuple[float, float], rank: int = 0
    ) -> Step:
        """Return the batch with this number, from the run's own system. Each rank gets its own."""
        system = self.systems[0]._replace(snr_db=snr_db)
        return self.draw_from(system, stream, number, channels, rank)

    def draw_from(
        self, system: System, stream: str, number: int, channels: int, rank: int = 0
    ) -> Step:
        """Return the batch with this number, from any system."""
        rng = np.random.default_rng([self.seed, STREAMS.index(stream), number, rank, 1])
        matrices = self.channels(system.source, "train").sample(channels, rng)
        snr, constellation = rng.uniform(*system.snr_db, channels), system.constellation
        s = draw_symbols(constellation, (channels, self.settings.vectors, matrices.shape[2]), rng)
        batch, seed = transmit(system.source, matrices, s, snr, rng), int(rng.integers(2**63))
        return Step(stream, number, batch, torch.from_numpy(snr).float(), seed, constellation.name)

    def train_dataloader(self) -> Any:
        return _NextRound(self)

    def val_dataloader(self) -> Any:
        self._validation = self._validation or self._validation_batches()
        return torch.utils.data.DataLoader(self._validation, batch_size=None)  # type: ignore[arg-type]

    def _validation_batches(self) -> list[tuple[int, Batch]]:
        batches, total = [], math.ceil(self.settings.val_channels / len(self.systems))
        rng = np.random.default_rng([0, STREAMS.index("validation"), 0, 0, 1])
        for n, (source, constellation, _) in enumerate(self.systems):
            for start in range(0, total, CHUNK):
                end = min(start + CHUNK, total)
                _, matrices = self.channels(source, "val").in_order(start, end)
                shape = (len(matrices), self.settings.vectors, matrices.shape[2])
                for index, point in enumerate(self.points):
                    if point.system == n:
                        s = draw_symbols(constellation, shape, rng)
                        batches.append((index, transmit(source, matrices, s, point.snr_db, rng)))
        return batches

    def constellation_at(self, point: int) -> Constellation:
        """Return the modulation of one of `points`."""
        return self.systems[self.points[point].system].constellation


class _NextRound:
    """One Lightning epoch is the round that the module has reached."""

    def __init__(self, data: MimoData) -> None:
        self.data = data

    def __iter__(self) -> Iterator[Step]:
        trainer: Any = self.data.trainer
        settings = self.data.settings
        stage, steps = trainer.lightning_module.round
        channels = settings.stages[stage].channels
        for number in steps:
            system = self.data.systems[number % len(self.data.systems)]
            yield self.data.draw_from(system, stage, number, channels, trainer.global_rank)
