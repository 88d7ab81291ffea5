"""A folder of generated arrays that survives damage, a full disk and several writers."""

import hashlib
import io
import json
import logging
import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from unfold.atomic import write_atomically
from unfold.channels.source import Matrices
from unfold.errors import UnfoldError

FORMAT_VERSION = 1
log = logging.getLogger(__name__)


class Cache:
    """The arrays made from one `recipe`, which must name all that affects them.

    Arrays follow from the recipe alone and are renamed into place, so two runs that fill the
    cache at once write the same bytes and need no lock.
    """

    def __init__(self, root: str | None, recipe: Mapping[str, object]) -> None:
        self.recipe = json.dumps(recipe, sort_keys=True)
        key = hashlib.sha256(self.recipe.encode()).hexdigest()[:16]
        self.folder = (Path(root).expanduser() if root else default_root()) / key
        self._writable = True

    def has(self, name: str) -> bool:
        """Tell whether a file for `name` exists, sound or not."""
        return self._path(name).exists()

    def get(self, name: str, make: Callable[[], Matrices]) -> Matrices:
        """Return the stored array, or make and store it."""
        path = self._path(name)
        if path.exists():
            try:
                return read_block(path)
            except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile):
                log.warning("%s is damaged; generating it again.", path)
        h = make()
        if self._writable:
            buffer = io.BytesIO()
            np.savez(buffer, format_version=FORMAT_VERSION, recipe=self.recipe, h=h)
            try:
                write_atomically(path, buffer.getvalue())
            except UnfoldError as error:
                self._writable = False
                log.warning("%s Going on without the cache.", error)
        return h

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.v{FORMAT_VERSION}.npz"


def read_block(path: Path) -> Matrices:
    """Read one cache file. The archive's checksum exposes a changed byte."""
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        h: Matrices = archive["h"]
        return h


def default_root() -> Path:
    """Return `$UNFOLD_CACHE`, or the user's cache folder."""
    if chosen := os.environ.get("UNFOLD_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "apsm-unfold"
