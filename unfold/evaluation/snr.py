"""Find the SNRs at which a system is worth measuring or training."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np

from unfold.channels.link import draw_symbols, transmit
from unfold.channels.source import ChannelSet, Source
from unfold.detectors.baselines.sic import Sic

HIGH_SER, LOW_SER = 0.15, 3e-4  # of sorted MMSE-SIC, which lies between ML and the linear detectors
CHANNELS, VECTORS, MOST_ENTRIES = 400, 16, 2**21


@dataclass(frozen=True)
class Waterfall:
    """The SER of sorted MMSE-SIC against the SNR, made to fall throughout."""

    snr_db: list[float]
    ser: list[float]

    @classmethod
    def of(cls, source: Source, channels: ChannelSet, modulation: str) -> Self:
        """Measure it in steps of 2 dB, until errors are rare."""
        detector, rng = Sic(modulation), np.random.default_rng(0)
        count = max(2, min(CHANNELS, MOST_ENTRIES // (channels.antennas * channels.users)))
        matrices = channels.in_order(0, count)[1]
        s = draw_symbols(detector.constellation, (count, VECTORS, channels.users), rng)
        points, rates = [], []
        for snr_db in range(-44, 71, 2):
            y, h, noise_var, _ = transmit(source, matrices, s, snr_db, np.random.default_rng(1))
            errors = int(detector.constellation.wrong(detector(y, h, noise_var), s).sum())
            points.append(float(snr_db))
            rates.append(max(errors, 0.1) / s.numel())
            if rates[-1] < LOW_SER or not errors:
                break
        return cls(points, list(itertools.accumulate(rates, min)))

    def span(self) -> tuple[float, float]:
        """Return the whole decibels between which it falls; with an error floor, down to that."""
        low_ser = LOW_SER if self.ser[-1] < LOW_SER else 1.1 * self.ser[-1]
        high_ser = max(HIGH_SER, min(3 * low_ser, (self.ser[0] + low_ser) / 2))
        low, high = (round(self._reaching(ser)) for ser in (high_ser, low_ser))
        return low, max(high, low + 2)

    def span_for_llrs(self) -> tuple[float, float]:
        """Return the whole decibels over which codes of usual rates start to work."""
        low = round(self._reaching(0.42))
        return low, max(min(round(self._reaching(0.02)), low + 20), low + 4)

    def points(self, most: int, *, coded: bool = False) -> list[float]:
        """Return up to `most` whole decibels over the span. A code moves it to more errors."""
        ends = (self._reaching(0.35), self._reaching(0.02)) if coded else self.span()
        return sorted({float(round(point)) for point in np.linspace(*ends, most)})

    def is_shown_by(self, snr_db: list[float]) -> bool:
        """Tell whether these SNRs have both a point with many errors and one with few."""
        return min(snr_db) <= self._reaching(0.03) and max(snr_db) >= self._reaching(0.004)

    def _reaching(self, ser: float) -> float:
        return float(np.interp(-np.log(ser), -np.log(self.ser), self.snr_db))
