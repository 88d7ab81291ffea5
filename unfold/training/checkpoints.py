"""Write best.ckpt and last.ckpt after each round."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint, Timer
from lightning.pytorch.plugins import TorchCheckpointIO

from unfold.atomic import write_atomically
from unfold.errors import UnfoldError, warn
from unfold.export.checkpoint import checkpoint_bytes, read_checkpoint


class AtomicCheckpoints(TorchCheckpointIO):
    """Writes beside the target and renames, so that no crash leaves half a checkpoint."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_atomically(Path(path), checkpoint_bytes(checkpoint))


class SaveRounds(Checkpoint):
    """Writes best.ckpt first, so that last.ckpt never tells of a best one that is not on disk.

    As a `Checkpoint` it comes after all other callbacks, and so it stores their newest state.
    `attached` names those of the user.
    """

    def __init__(self, folder: Path, attached: Sequence[str] = ()) -> None:
        self.folder, self.attached = folder, list(attached)

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        """Note whether a callback has ended the run. One that is out of time may go on."""
        left = (x.time_remaining() for x in trainer.callbacks if isinstance(x, Timer))
        has_ended = trainer.should_stop and all(x is None or x > 0 for x in left)
        checkpoint["unfold"] = {"callbacks": self.attached, "has_ended": bool(has_ended)}
        states = checkpoint.get("callbacks", {})
        for name in states.keys() & {*self.attached}:
            try:
                read_checkpoint(
                    checkpoint_bytes({"unfold": {"format_version": 1}, "": states[name]})
                )
            except UnfoldError:
                del states[name]
                warn(
                    f"A resumed run will lack the state of {name}; keep it in tensors and numbers."
                )

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if not module.progress.steps:
            trainer.save_checkpoint(self.folder / "best.ckpt", weights_only=False)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if module.progress.best_round == module.progress.rounds:
            trainer.save_checkpoint(self.folder / "best.ckpt", weights_only=False)
        trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False)
