"""A trained detector as plain values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self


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

    @property
    def learned_layers(self) -> int:
        """The layers before the tail. Only a detector with hooks needs to tell the two apart."""
        learned = self.provenance.get("learned_layers")
        return learned if isinstance(learned, int) and 0 < learned < self.layers else self.layers

    def with_tail_from(self, layer: int) -> Self:
        """Return the schedule whose `learned_layers` are so many."""
        about = {key: x for key, x in self.provenance.items() if key != "learned_layers"}
        about |= {"learned_layers": layer} if layer < self.layers else {}
        return replace(self, provenance=about)

    def at_depth(self, layers: int) -> Self:
        """Return the first so many layers. Any further ones repeat the values of the last."""
        more = layers - self.layers
        values = {name: [*x[:layers], *list(x[-1:]) * more] for name, x in self.values.items()}
        return replace(self, values=values, depth=self.depth and layers)

    def trained_with(self, *keys: str) -> Any:
        """Return an entry of the config in the provenance, or None."""
        value: Any = self.provenance.get("config")
        for key in keys:
            value = value.get(key) if isinstance(value, Mapping) else None
        return value
