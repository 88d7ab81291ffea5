"""Options in the formats that hold only words and numbers. `option_kinds` names the others."""

import json
import re
from collections.abc import Mapping
from typing import Any

from unfold.errors import UnfoldError

VERSION = 5  # of the schedule format that has `option_kinds`
DECODERS: dict[str, Any] = {
    "bool": bool,
    "list": lambda x: x if isinstance(x, list) else [x],
    "json": json.loads,
}


def is_plain(value: Any) -> bool:
    """Tell whether JSON holds a value. A tuple comes back as a list."""
    if isinstance(value, dict):
        return all(isinstance(key, str) and is_plain(x) for key, x in value.items())
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return value is None or isinstance(value, str | int | float)


def flat_options(options: Mapping[str, Any], *, arrays: bool) -> dict[str, Any]:
    """Return the fields to write in the place of a document's own, if the format has `arrays`."""
    kinds = {name: kind for name, x in options.items() if (kind := _kind(x, arrays=arrays))}
    texts = {name: json.dumps(options[name]) for name, kind in kinds.items() if kind == "json"}
    return texts | {"option_kinds": json.dumps(kinds), "format_version": VERSION} if kinds else {}


def decoded_options(fields: Mapping[str, Any], kinds: Any) -> dict[str, Any]:
    """Return the options that `option_kinds` names."""
    try:
        return {name: DECODERS[kind](fields[name]) for name, kind in json.loads(kinds).items()}
    except (KeyError, TypeError, ValueError, AttributeError):
        raise UnfoldError("option_kinds does not fit the options; export it again.") from None


def _kind(value: Any, *, arrays: bool) -> str | None:
    if isinstance(value, int | float):
        return "bool" if isinstance(value, bool) else None
    word = r"\S(.*\S)?" if arrays else r"(?i)(?!true$|false$)[a-z_][\w.-]*"
    if isinstance(value, str) and re.fullmatch(word, value):
        return None
    numbers = isinstance(value, list | tuple) and all(type(x) in (int, float) for x in value)
    return "list" if arrays and numbers else "json"
