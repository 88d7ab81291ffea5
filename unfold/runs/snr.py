"""Put numbers in the place of `auto`, and add test SNRs where the default ones show nothing."""

from functools import cached_property
from typing import Any

from unfold.channels.source import Source, title_of
from unfold.channels.tr38901 import Tr38901
from unfold.errors import UnfoldError
from unfold.evaluation.snr import Waterfall

DEFAULT_TRAINING, DEFAULT_TEST = [12, 20], [14, 18]
FEW_DROPS = 60  # of a 3GPP model, which generates them in a few seconds
NOT_THE_MODEL = {"train_drops", "val_drops", "test_drops", "seed", "cache_dir"}


def is_auto(value: object) -> bool:
    """Tell whether a key asks for its SNRs to be found."""
    return value in ("auto", ["auto"], ["auto", "auto"])


def provisional(group: dict[str, Any]) -> dict[str, Any]:
    """Return a group with numbers for `auto`, to check its other keys before slow work."""
    value = group.get("snr_db")
    return group | {"snr_db": DEFAULT_TRAINING if is_auto(value) else _completed(value)}


def _completed(ends: Any) -> Any:
    """Where one end of a range is given, the other is the default system's."""
    if not isinstance(ends, list) or len(ends) != 2:
        return ends
    return [
        usual if end == "auto" else end for end, usual in zip(ends, DEFAULT_TRAINING, strict=True)
    ]


class Finder:
    """The SNRs of one system. It measures at most once, on validation drops."""

    def __init__(self, source: Source, modulation: str) -> None:
        self.source, self.modulation = source, modulation
        default = Tr38901().model_dump(exclude=NOT_THE_MODEL)
        self.is_default = (
            modulation == "16qam" and source.model_dump(exclude=NOT_THE_MODEL) == default
        )

    def training(self, key: str, value: Any, *, coded: bool = False) -> Any:
        """Return the range to train over; with `coded`, one for LLRs."""
        if not is_auto(value):
            return _completed(value)
        if coded:
            return self._said(key, list(self._waterfall.span_for_llrs()))
        span = DEFAULT_TRAINING if self.is_default else self._waterfall.span()
        return self._said(key, list(span))

    def test(self, key: str, value: Any, *, chosen: bool, most: int, coded: bool = False) -> Any:
        """Return the points to measure. Those that the user has `chosen` stay as they are."""
        if is_auto(value):
            return self._said(key, self._waterfall.points(most, coded=coded))
        if chosen or value != DEFAULT_TEST or self.is_default or self._waterfall.is_shown_by(value):
            return value
        return self._said(key, sorted({*value, *self._waterfall.points(most, coded=coded)}))

    @cached_property
    def _waterfall(self) -> Waterfall:
        source = self.source
        if isinstance(source, Tr38901):
            source = source.model_copy(update={"val_drops": min(source.val_drops, FEW_DROPS)})
        try:
            channels = source.open("val")
        except UnfoldError:  # a file that is all test drops; any other fault shows again
            channels = source.open("test")
        return Waterfall.of(source, channels, self.modulation)

    def _said(self, key: str, points: list[Any]) -> list[Any]:
        system = f"{title_of(self.source)}, {self.modulation}"
        print(f"For {system}: {key}={as_text(points)}", flush=True)
        return points


def as_text(points: list[float]) -> str:
    """Return SNRs as the value of an override."""
    return f"[{','.join(f'{point:g}' for point in points)}]"
