"""Write a file so that readers see the old content or the new, never a part."""

import os
import uuid
from pathlib import Path

from unfold.errors import UnfoldError


def write_atomically(path: Path, content: bytes | str) -> None:
    """Write `content` beside `path`, flush it to disk, and rename it into place."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise UnfoldError(
            f"Cannot write {path}: {error.strerror}. Any earlier version is intact; "
            "free some space or choose another folder."
        ) from error
