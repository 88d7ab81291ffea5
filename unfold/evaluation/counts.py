"""What is known of one detector at one SNR. Counts of other transmissions add to it."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unfold.channels.source import Indices
from unfold.evaluation.intervals import Tally
from unfold.evaluation.results import Row


@dataclass
class Counts:
    """`tallies` has "ser" and "ber", or "bler". `facts` are a row's entries that never change."""

    tallies: dict[str, Tally] = field(default_factory=dict)
    sums: dict[str, float] = field(default_factory=dict)
    layers: Counter[int] = field(default_factory=Counter)  # how many vectors had each depth
    by_layer: list[int] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)

    def count(self, rate: str, size: int, drops: Indices, errors: Indices) -> None:
        """Start a tally with `errors`, `[B, trials]`, of `size` chances each."""
        self.tallies[rate] = Tally(0, size, int(drops.min()))
        self.tallies[rate].add(drops, errors)

    def absorb(self, other: "Counts", *, new_drops: bool = False) -> None:
        """Add `other`. Its drops are ours, by number, unless they are `new_drops`."""
        for rate, tally in other.tallies.items():
            own = self.tallies.setdefault(rate, Tally(0, tally.size))
            own.absorb(tally, own.end if new_drops else 0)
        for name, value in other.sums.items():
            self.sums[name] = self.sums.get(name, 0) + value
        self.layers.update(other.layers)
        if other.by_layer:
            self.by_layer = added_by_layer(self.by_layer, other.by_layer)
        self.facts |= other.facts

    def row(self) -> Row:
        """Return the rates, intervals and times, as a row of results.json."""
        sums = self.sums
        row = self._blocks() if "bler" in self.tallies else self._symbols()
        if "detail_bits" in sums:
            row["mutual_information"] = 1 - sums["lost"] / sums["detail_bits"]
        if self.by_layer:
            row["ser_by_layer"] = [errors / sums["detail_symbols"] for errors in self.by_layer]
        return row | self.facts

    def _symbols(self) -> Row:
        symbols, bits, sums = self.tallies["ser"], self.tallies["ber"], self.sums
        vectors = symbols.chances // symbols.size
        row: Row = symbols.summary("ser") | bits.summary("ber")
        row |= {"symbols": symbols.chances, "errors": symbols.errors}
        row |= {"bits": bits.chances, "bit_errors": bits.errors}
        row |= {"vectors": vectors, "drops": symbols.drops, "diverged": int(sums["diverged"])}
        row["seconds_per_vector"] = sums["seconds"] / vectors
        if self.layers:
            row |= depth_summary(self.layers)
            row["restarts_mean"] = sums.get("restarts", 0) / vectors
        if "over_budget" in sums:
            row["over_budget"] = sums["over_budget"] / vectors
        return row

    def _blocks(self) -> Row:
        blocks, sums = self.tallies["bler"], self.sums
        passes = range(sum(name.startswith("errors_") for name in sums))
        seconds = np.cumsum([sums[f"seconds_{n}"] for n in passes]) / sums["vectors"]
        return {
            **blocks.summary("bler"),
            "blocks": blocks.chances,
            "errors": blocks.errors,
            "seconds_per_vector": float(seconds[-1]),
            "bler_by_pass": [sums[f"errors_{n}"] / blocks.chances for n in passes],
            "seconds_by_pass": seconds.tolist(),
        }


def added_by_layer(total: list[int], more: list[int]) -> list[int]:
    """Add errors by layer. The last count holds on, since a search may stop sooner in one batch."""
    total, length = total or [0], max(len(total), len(more))
    return [total[min(n, len(total) - 1)] + more[min(n, len(more) - 1)] for n in range(length)]


def depth_summary(layers: Counter[int]) -> dict[str, float]:
    """Return the mean and the 99th percentile, given how many vectors had each depth."""
    depths, vectors = np.array(sorted(layers.items())).T
    at = np.searchsorted(vectors.cumsum(), 0.99 * layers.total())
    return {"layers_mean": float(depths @ vectors / layers.total()), "layers_p99": int(depths[at])}
