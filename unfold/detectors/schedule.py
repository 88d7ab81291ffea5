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
    that belong to no layer, and `weights` all other tensors, as a safetensors file. `depth` is
    the number of layers of a detector with no sequences. == ignores weights and provenance.
    """

    algorithm: str
    modulation: str
    options: Mapping[str, Any]
    values: Mapping[str, Sequence[float]]
    llr: Sequence[float] | None = None
    provenance: Mapping[str, Any] = field(default_factory=dict, compare=False)
    calibration: Sequence[float] | None = None
    arrays: Mapping[str, Sequence[float]] = field(default_factory=dict)
    weights: bytes | None = field(default=None, repr=False, compare=False)
    depth: int = 0

    @property
    def layers(self) -> int:
        """The number of layers."""
        return len(next(iter(self.values.values()))) if self.values else self.depth

    @property
    def cycles(self) -> int:
        """The repeats of one schedule that it was trained as, if the values still repeat."""
        cycles = self.provenance.get("cycles") or self.trained_with("model", "cycles")
        if not isinstance(cycles, int) or cycles < 1:
            return 1
        period = self.layers // cycles
        return cycles if all(list(x) == [*x[:period]] * cycles for x in self.values.values()) else 1

    def trained_with(self, *keys: str) -> Any:
        """Return an entry of the config in the provenance, or None."""
        value: Any = self.provenance.get("config")
        for key in keys:
            value = value.get(key) if isinstance(value, Mapping) else None
        return value
