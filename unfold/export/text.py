"""Text as editors and spreadsheets save it and read it."""

import json
import logging
from typing import Any

from unfold.errors import UnfoldError
from unfold.export.document import unique


def decode(content: bytes, name: object = "The file") -> str:
    """Return the text of a UTF-8, UTF-16 or UTF-32 file, with or without a byte-order mark."""
    encoding = json.detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        logging.getLogger(__name__).warning("%s is not Unicode; reading it as Windows-1252.", name)
        text = content.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a")


def parse_json(text: str) -> Any:
    """Return the value of a JSON text."""
    try:
        return json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise UnfoldError(
            f"Invalid JSON at line {error.lineno}, column {error.colno} ({error.msg}); "
            "correct it there."
        ) from None
    except RecursionError:
        raise UnfoldError("The JSON is nested too deeply; export it again.") from None


def cell(value: object) -> object:
    """Return `value` for a CSV cell, marked as text if a spreadsheet would run it as a formula."""
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value
