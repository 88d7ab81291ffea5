"""A trained detector as plain values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Schedule:
    """The arguments that rebuild a detector, and where they came from.

    `values` holds one list for each sequence, with one value for each layer. `options` holds the
    settings that are the same in every layer. `calibration` is the network of the soft output;
    `llr` is the fixed curve that a version 1 file has in its place. `arrays` holds learned lists
    that belong to no layer.
    """

    algorithm: str
    modulation: str
    options: Mapping[str, Any]
    values: Mapping[str, Sequence[float]]
    llr: Sequence[float] | None = None
    provenance: Mapping[str, Any] = field(default_factory=dict)
    calibration: Sequence[float] | None = None
    arrays: Mapping[str, Sequence[float]] = field(default_factory=dict)

    @property
    def layers(self) -> int:
        """The number of layers."""
        return len(next(iter(self.values.values())))
