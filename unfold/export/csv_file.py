"""A schedule as one table, with a row for each layer.

Fields with a single value repeat in every row. Other lists (as calibration_0, …) and the
provenance (as JSON) stand in the first row alone.
"""

import csv
import io
import json
import re
from typing import Any

from unfold.detectors.catalogue import algorithm_class
from unfold.detectors.schedule import Schedule
from unfold.errors import UnfoldError, check_version
from unfold.export.document import FORMAT_VERSION, field_name, known_fields, to_document, unique
from unfold.export.options import flat_options
from unfold.export.text import cell, decode, parse_json

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
LISTS = ("llr", "calibration")
Row = dict[str, str]


def write(schedule: Schedule) -> str:
    """Return the schedule as CSV, with a row for each layer."""
    document = to_document(schedule) | flat_options(schedule.options, arrays=False)
    lists = (*schedule.arrays, *LISTS)
    once = {f"{name}_{n}": x for name in lists for n, x in enumerate(document.pop(name, []))}
    once["provenance"] = json.dumps(document.pop("provenance"))
    values = {name: document.pop(name) for name in schedule.values}
    always = {"layers": schedule.layers, **document}
    out = io.StringIO()
    table = csv.writer(out, lineterminator="\n")
    table.writerow(["layer", *values, *always, *once])
    for n, layer in enumerate(zip(*values.values(), strict=True)):
        tail = once.values() if n == 0 else [""] * len(once)
        table.writerow(map(cell, [n, *layer, *always.values(), *tail]))
    return out.getvalue()


def read(content: bytes) -> dict[str, Any]:
    """Return the fields of the table."""
    rows = _rows(decode(content))
    _check_decimal_marks(rows)
    check_version("schedule", _single(rows, "format_version"), FORMAT_VERSION)
    model = algorithm_class(_single(rows, "algorithm"))
    rows = {n: {field_name(key, model): x for key, x in row.items()} for n, row in rows.items()}
    names = next(iter(rows.values())).keys()
    order, lists = _order(rows), (*model.array_names, *LISTS)
    document: dict[str, Any] = {}
    for name in names - {"layer", "layers"}:
        if name in model.domains:
            document[name] = [_number(rows, line, name) for line in order]
        elif name not in known_fields() and not name.startswith(
            tuple(f"{x.lower()}_" for x in lists)
        ):
            document[name] = None  # a user's own column
        elif (value := _single(rows, name)) is not None:
            document[name] = _provenance(str(value)) if name == "provenance" else value
    for stem in lists:
        while (name := f"{stem.lower()}_{len(document.get(stem, []))}") in document:
            document.setdefault(stem, []).append(document.pop(name))
    return document


def _provenance(text: str) -> Any:
    """Text that an editor has left as something other than JSON is kept as a note."""
    try:
        value = parse_json(text)
    except UnfoldError:
        value = None
    return value if isinstance(value, dict) else {"note": text}


def _rows(text: str) -> dict[int, Row]:
    """Return the rows below the header, by line number, without the empty ones."""
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        lines = {}
        try:
            for row in reader:
                lines[reader.line_num] = [entry.strip() for entry in row]
        except csv.Error as error:
            raise UnfoldError(
                f"Line {reader.line_num} is not CSV ({error}); export it again."
            ) from None
        named = {
            line: [re.sub(r"[\s-]+", "_", entry.lower()) for entry in row]
            for line, row in lines.items()
        }
        start = next(
            (line for line, row in named.items() if {"layer", "algorithm"} <= set(row)), None
        )
        if start is None:
            continue
        header, rows = named[start], {}
        for line, row in lines.items():
            if line > start and any(row) and named[line] != header:
                if any(row[len(header) :]):
                    raise UnfoldError(
                        f"Line {line} has more cells than the header; quote decimal commas, "
                        "or save with semicolons."
                    )
                padded = row + [""] * len(header)
                rows[line] = unique(pair for pair in zip(header, padded, strict=False) if pair[0])
        if rows:
            return rows
    raise UnfoldError(
        "No header with the columns layer and algorithm has rows below it; export it again."
    )


def _check_decimal_marks(rows: dict[int, Row]) -> None:
    seen = {
        mark: f"{entry} in line {line}"
        for line, row in rows.items()
        for entry in row.values()
        for mark in ".,"
        if mark in entry and NUMBER.fullmatch(entry)
    }
    if len(seen) > 1:
        raise UnfoldError(
            f"Decimal marks are mixed ({' and '.join(seen.values())}); use one of them."
        )


def _value(entry: str) -> Any:
    entry = entry.replace("−", "-")
    if not NUMBER.fullmatch(entry):
        return {"true": True, "false": False}.get(entry.lower(), entry)
    number = float(entry.replace(",", "."))
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _number(rows: dict[int, Row], line: int, name: str) -> float:
    value = _value(rows[line][name])
    if isinstance(value, str):
        raise UnfoldError(f"{name} in line {line} is {value!r}; give a number for every layer.")
    return float(value)


def _single(rows: dict[int, Row], name: str) -> Any:
    entries = {row[name].lower(): row[name] for row in rows.values() if row.get(name)}
    values = {_value(entry) for entry in entries.values()}
    if len(values) > 1:
        first, second, *_ = entries.values()
        raise UnfoldError(
            f"{name} is both {first!r} and {second!r}; make it the same in every row."
        )
    return next(iter(values), None)


def _order(rows: dict[int, Row]) -> list[int]:
    """Return the lines in the order of their layers, which must all be there."""
    lines = sorted(rows, key=lambda line: _number(rows, line, "layer"))
    for expected, line in enumerate(lines):
        if _number(rows, line, "layer") != expected:
            raise UnfoldError(
                f"Line {line} is layer {rows[line]['layer']}, where layer {expected} is due; "
                "give each layer one row, counting from 0."
            )
    if (layers := _single(rows, "layers")) not in (None, len(lines)):
        raise UnfoldError(
            f"layers is {layers}, but there are {len(lines)} rows; correct one or the other."
        )
    return lines
