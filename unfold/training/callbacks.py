"""A user's Lightning callbacks and loggers: from the config, or passed from Python."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from lightning import Callback
from lightning.pytorch import callbacks as stock
from lightning.pytorch.loggers import Logger

from unfold.errors import UnfoldError
from unfold.imports import instantiated

REFUSED = {
    stock.GradientAccumulationScheduler: "raise training.backprop.channels",
    stock.StochasticWeightAveraging: "leave it out, as the run keeps its best values",
    stock.BatchSizeFinder: "set training.backprop.channels",
    stock.LearningRateFinder: "sweep over training.backprop.lr",
}


@dataclass(frozen=True)
class Attached:
    """The callbacks and the loggers that a run has beside its own."""

    callbacks: Sequence[Callback] = ()
    loggers: Sequence[Logger] = ()

    def __post_init__(self) -> None:
        for key, base, given in (
            ("callbacks", Callback, self.callbacks),
            ("logger", Logger, self.loggers),
        ):
            for each in (x for x in given if not isinstance(x, base)):
                raise UnfoldError(
                    f"{key} has {each!r}; give an object of Lightning's {base.__name__}."
                )
        for kind, remedy in REFUSED.items():
            if any(isinstance(each, kind) for each in self.callbacks):
                raise UnfoldError(f"{kind.__name__} cannot work with two optimizers; {remedy}.")

    @classmethod
    def of_config(
        cls, callbacks: Mapping[str, Any], logger: Mapping[str, Any], folder: Path
    ) -> Self:
        """Build those of the two config groups. A path that is null lies in the run's `folder`."""
        return cls(_built("callbacks", callbacks, folder), _built("logger", logger, folder))

    def joined(self, other: "Attached") -> "Attached":
        """Return these, and then the others."""
        return Attached([*self.callbacks, *other.callbacks], [*self.loggers, *other.loggers])


def _built(group: str, config: Mapping[str, Any], folder: Path) -> list[Any]:
    paths, built = {"save_dir": str(folder), "dirpath": str(folder / "checkpoints")}, []
    entries = {"": config} if "_target_" in config else {f".{x}": y for x, y in config.items() if y}
    for name, keys in entries.items():
        if isinstance(keys, Mapping):
            keys = {key: paths.get(key) if x is None else x for key, x in keys.items()}
        built.append(instantiated(group + name, keys))
    return built
