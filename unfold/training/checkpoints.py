"""Write best.ckpt and last.ckpt after each round."""

from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO

from unfold.atomic import write_atomically
from unfold.export.checkpoint import checkpoint_bytes


class AtomicCheckpoints(TorchCheckpointIO):
    """Writes beside the target and renames, so that no crash leaves half a checkpoint."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_atomically(Path(path), checkpoint_bytes(checkpoint))


class SaveRounds(Callback):
    """Writes best.ckpt first, so that last.ckpt never tells of a best one that is not on disk."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if not module.progress.steps:
            trainer.save_checkpoint(self.folder / "best.ckpt", weights_only=False)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if module.progress.best_round == module.progress.rounds:
            trainer.save_checkpoint(self.folder / "best.ckpt", weights_only=False)
        trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False)
