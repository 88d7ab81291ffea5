"""Rows of runs that differ in swept keys: their mean `over` one key, and their place along `x`.

The provenance of such results has `swept`, which gives each label the values of its keys. There
"detector" names the detector, if it is not the learned one.
"""

import itertools
import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

from unfold.errors import UnfoldError, one_of
from unfold.evaluation.results import Results, Row
from unfold.evaluation.styles import Style

Swept = Mapping[str, Mapping[str, str]]
SUMMED = ("errors", "symbols", "bits", "bit_errors", "blocks", "vectors", "diverged")


def check_keys(swept: Swept, over: object, x: object) -> None:
    """Refuse a key in which the runs do not differ."""
    keys = dict.fromkeys(key for each in swept.values() for key in each if key != "detector")
    for name, key in (("over", over), ("x", x)):
        if key is not None and not keys:
            raise UnfoldError(
                f"{name}={key} needs runs that differ in it; pass a sweep's folder as schedule=."
            )
        if key is not None:
            one_of(f"swept key for {name}:", key, keys)
    if over is not None and over == x:
        raise UnfoldError(f"A mean over {x} leaves nothing to plot against it; leave out one.")
    for one, other in itertools.combinations(swept if over or x else (), 2):
        if swept[one] == swept[other]:
            raise UnfoldError(f"{one} and {other} have the same swept keys; leave out one.")


def presented(results: Results, keys: Mapping[str, Any]) -> Results:
    """Return the results with the user's `over`, `x` or `style`, once those are checked."""
    results = with_config(results, keys) if keys else results
    check_keys(results.provenance.get("swept", {}), results.chosen("over"), results.chosen("x"))
    one_of("style", results.chosen("style") or "default", get_args(Style))
    return results


def with_config(results: Results, keys: Mapping[str, Any]) -> Results:
    """Return the results as if their config had these keys."""
    config = {**results.provenance.get("config", {}), **keys}
    return replace(results, provenance={**results.provenance, "config": config})


def averaged(results: Results) -> Results:
    """Return the results with one row for all runs that differ only in the config's `over`."""
    over, swept = results.chosen("over"), results.provenance.get("swept", {})
    if over is None:
        return results
    groups, left = defaultdict[tuple[str, float], list[Row]](list), {}
    for row in results.rows:
        keys = swept.get(label := row["detector"], {})
        label = label_without(keys, over) if over in keys else label
        left[label] = {key: x for key, x in keys.items() if key != over}
        groups[label, row["snr_db"]].append(row | {"over": over} if over in keys else row)
    rows = [_mean(group) | {"detector": label} for (label, _), group in groups.items()]
    return replace(results, rows=rows, provenance={**results.provenance, "swept": left})


def along(results: Results, key: str) -> list[Row]:
    """Return the rows with the key's value as "x", under labels that leave the key out.

    Along the layers, name@10 and name@20 are points of the curve name@n.
    """
    rows = []
    for row in results.rows:
        label = str(row["detector"])
        keys, depth = results.provenance["swept"].get(label, {}), f"@{row.get('layers')}"
        if key in keys:
            label, row = label_without(keys, key), row | {"x": _number(keys[key])}
        if key == "model.layers" and label.endswith(depth):
            label, row = f"{label.removesuffix(depth)}@n", row | {"x": float(row["layers"])}
        rows.append(row | {"detector": label})
    return rows


def with_keys(rows: Sequence[Row], swept: Swept, by: str) -> list[Row]:
    """Return the rows with a column for each swept key, which follows from the column `by`."""
    taken = {column for row in rows for column in row}
    keys = [key for each in swept.values() for key in each if key != "detector"]
    columns = {f"swept.{key}" if key in taken else key: key for key in keys}
    return [
        {by: None} | {column: swept.get(row[by], {}).get(x) for column, x in columns.items()} | row
        for row in rows
    ]


def label_without(keys: Mapping[str, str], dropped: str) -> str:
    """Return the label of a run, as if one key had not been swept."""
    rest = ",".join(f"{key}={x}" for key, x in keys.items() if key not in (dropped, "detector"))
    return ": ".join(filter(None, [rest, keys.get("detector")])) or "learned"


def _mean(rows: Sequence[Row]) -> Row:
    """The runs share their drops, so the interval does not narrow: its ends are averaged too."""
    if "over" not in rows[0]:
        return rows[0]
    mean = {"runs": len(rows)}
    for key in (key for key in rows[0] if all(key in row for row in rows)):
        values = [row[key] for row in rows]
        if (value := sum(values) if key in SUMMED else _middle(values)) is not None:
            mean[key] = value
    spread: Row = {}
    for rate in (rate for rate in ("ser", "ber", "bler") if rate in mean and len(rows) > 1):
        rates = [row[rate] for row in rows]
        spread[f"{rate}_std"] = statistics.stdev(rates)
        spread |= {f"{rate}_min": min(rates), f"{rate}_max": max(rates)}
    return {key: mean[key] for key in (*rows[0], "runs") if key in mean} | spread


def _middle(values: Sequence[Any]) -> Any:
    """Return the common value, or the mean of numbers or of equally long lists, or else None."""
    if all(x == values[0] for x in values):
        return values[0]
    if isinstance(values[0], list) and len(set(map(len, values))) == 1:
        return [statistics.fmean(each) for each in zip(*values, strict=True)]
    return statistics.fmean(values) if isinstance(values[0], int | float) else None


def _number(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
