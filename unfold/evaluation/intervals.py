"""Error counts, with 95% intervals that allow for errors that come in bursts."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

TAIL = 0.025


class Tally:
    """Counts errors by drop, in memory that does not grow with the number of trials.

    A trial (a vector or a codeword) has `size` chances of an error. Trials on one drop are
    correlated; drops are independent.
    """

    def __init__(self, drops: int, size: int, first: int = 0) -> None:
        self.size = size
        self.first = first  # the drop that the arrays start with; they grow upwards as needed
        self._errors = np.zeros(drops)
        self._trials = np.zeros(drops)
        self._squares = 0.0

    def add(self, drops: NDArray[np.int64], errors: NDArray[np.int64]) -> None:
        """Count `errors`, `[B, trials]`, on the `[B]` drops."""
        self._reach(int(drops.max()) + 1)
        np.add.at(self._errors, drops - self.first, errors.sum(1))
        np.add.at(self._trials, drops - self.first, errors.shape[1])
        self._squares += float(np.square(errors).sum())

    def absorb(self, other: "Tally", shift: int = 0) -> None:
        """Add the counts of other trials, whose drop n is this tally's drop n + `shift`."""
        self._reach(other.end + shift)
        at = slice(other.first + shift - self.first, other.end + shift - self.first)
        self._errors[at] += other._errors
        self._trials[at] += other._trials
        self._squares += other._squares

    def as_array(self) -> NDArray[np.int64]:
        """Return the size, the first drop, the squares, and then the errors and the trials."""
        used = np.flatnonzero(self._trials).max(initial=-1) + 1
        head = np.array([self.size, self.first, self._squares])
        return np.concatenate([head, self._errors[:used], self._trials[:used]]).astype(np.int64)

    @classmethod
    def from_array(cls, array: NDArray[np.int64]) -> "Tally":
        """Invert `as_array`."""
        tally = cls(0, int(array[0]), int(array[1]))
        tally._squares = float(array[2])
        tally._errors, tally._trials = np.split(array[3:].astype(float), 2)
        return tally

    @property
    def end(self) -> int:
        """One past the last drop that the arrays hold."""
        return self.first + len(self._errors)

    @property
    def errors(self) -> int:
        """Errors so far."""
        return int(self._errors.sum())

    @property
    def chances(self) -> int:
        """Symbols, bits or codewords so far."""
        return int(self._trials.sum()) * self.size

    @property
    def drops(self) -> int:
        """Drops seen so far."""
        return int(np.count_nonzero(self._trials))

    def summary(self, name: str) -> dict[str, float]:
        """Return the error rate and its interval, as `name`, `name_low` and `name_high`."""
        low, high = self._interval()
        return {name: self.errors / self.chances, f"{name}_low": low, f"{name}_high": high}

    def _reach(self, end: int) -> None:
        if end > self.end:
            more = (0, max(end - self.end, len(self._errors) // 2))
            self._errors, self._trials = np.pad(self._errors, more), np.pad(self._trials, more)

    def _interval(self) -> tuple[float, float]:
        """A Clopper–Pearson interval on the effective sample size (Korn and Graubard, 1998).

        Rare bad drops make the estimated variance too small just when the estimate is too low,
        so the upper end allows for one more burst, the largest seen (as Fay and Feuer, 1997).
        """
        errors, chances, drops = self.errors, self.chances, self.drops
        trials, rate = chances / self.size, errors / chances
        if errors in (0, chances):
            bound = 1 - TAIL ** (1 / trials)  # as if a trial's errors always came together
            return (0.0, bound) if errors == 0 else (1 - bound, 1.0)
        variance = max(errors * (1 - rate), self._squares - errors**2 / trials)
        burst = self._squares / errors
        if drops > 1:
            excess = (self._errors - rate * self.size * self._trials)[self._trials > 0]
            few_drops = (special.stdtrit(drops - 1, TAIL) / special.ndtri(TAIL)) ** 2
            variance = max(variance, few_drops * drops / (drops - 1) * np.square(excess).sum())
            burst = max(burst, excess.max())
        size = rate * (1 - rate) * chances**2 / variance
        low = special.betaincinv(size * rate, size * (1 - rate) + 1, TAIL)
        rate = (errors + burst) / (chances + burst)
        size = rate * (1 - rate) * chances**2 / (variance + burst**2)
        return float(low), max(
            float(special.betaincinv(size * rate, size * (1 - rate), 1 - TAIL)), rate
        )
