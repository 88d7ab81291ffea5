"""The base of every group of settings: frozen, typed, finite and without unknown keys."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

Decibels = Annotated[float, Field(ge=-100, le=200)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]


def snr_points(value: Any) -> Any:
    """Let one number, or a range as start:step:stop or start:stop, stand for a list of SNRs."""
    parts = value if isinstance(value, list | tuple) else [value]
    return [point for part in parts for point in (_range(part) if ":" in str(part) else [part])]


def _range(text: object) -> list[float]:
    try:
        numbers = [float(part) for part in str(text).split(":")]
        start, step, stop = numbers if len(numbers) != 2 else (numbers[0], 1, numbers[1])
        count = math.floor((stop - start) / step + 1e-9) + 1
    except (ValueError, ZeroDivisionError, OverflowError):
        count = 0
    if not 1 <= count <= 1000:
        raise ValueError("write a range of 1 to 1,000 points as start:step:stop, such as 0:2:20.")
    points = [round(start + n * step, 9) for n in range(count)]
    if count == 1 and stop != start:
        raise ValueError("the step passes the end; write start:step:stop, such as 0:2:20.")
    return points


def flattened(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the values of a config by their dotted keys."""
    flat: dict[str, Any] = {}
    for key, x in tree.items():
        name = f"{prefix}{key}"
        flat |= flattened(x, f"{name}.") if isinstance(x, Mapping) else {name: x}
    return flat


class Settings(BaseModel):
    """The keys are described where users meet them, in the files of `conf/`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
