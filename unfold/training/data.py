"""Batches that follow from the seed and the step alone, so a resumed run sees the same ones."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor

from unfold.channels.link import Batch, draw_symbols, transmit
from unfold.channels.source import ChannelSet, Source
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


class MimoData(LightningDataModule):
    """Fresh symbols, noise and SNRs on the training drops; fixed ones on the validation drops."""

    def __init__(self, source: Source, modulation: str, training: Training, seed: int) -> None:
        super().__init__()
        self.source = source
        self.constellation = Constellation(modulation)
        self.settings = training
        self.seed = seed
        self.val_snr_db = sorted(
            {*np.linspace(*training.snr_db, training.val_points).round(2).tolist()}
        )
        self._sets: dict[str, ChannelSet] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sets": {}}  # a new process opens the channels itself

    def setup(self, stage: str = "fit") -> None:
        if not self._sets:
            self._sets = {"train": self.source.open("train"), "val": self.source.open("val")}

    def draw(
        self, stream: str, number: int, channels: int, snr_db: tuple[float, float], rank: int = 0
    ) -> Step:
        """Return the batch with this number. Each rank gets its own."""
        rng = np.random.default_rng([self.seed, STREAMS.index(stream), number, rank, 1])
        matrices, snr = self._sets["train"].sample(channels, rng), rng.uniform(*snr_db, channels)
        s = draw_symbols(
            self.constellation, (channels, self.settings.vectors, matrices.shape[2]), rng
        )
        batch = transmit(self.source, matrices, s, snr, rng)
        return Step(stream, number, batch, torch.from_numpy(snr).float(), int(rng.integers(2**63)))

    def train_dataloader(self) -> Any:
        return _NextRound(self)

    def val_dataloader(self) -> Any:
        channels, batches = self._sets["val"], []
        rng = np.random.default_rng([0, STREAMS.index("validation"), 0, 0, 1])
        for start in range(0, self.settings.val_channels, CHUNK):
            _, matrices = channels.in_order(start, min(start + CHUNK, self.settings.val_channels))
            shape = (len(matrices), self.settings.vectors, channels.users)
            for point, snr_db in enumerate(self.val_snr_db):
                s = draw_symbols(self.constellation, shape, rng)
                batches.append((point, transmit(self.source, matrices, s, snr_db, rng)))
        return torch.utils.data.DataLoader(batches, batch_size=None)  # type: ignore[arg-type]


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
            yield self.data.draw(stage, number, channels, settings.snr_db, trainer.global_rank)
