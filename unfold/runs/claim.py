"""Take a folder, so that no other process writes to it."""

import fcntl
import itertools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from unfold.errors import UnfoldError

LOCK = ".lock"
ERROR = "error.txt"  # why a job of a sweep failed
ORIGIN = "origin.json"


def is_free(folder: Path) -> bool:
    """Tell whether a folder holds no work. A job may have failed or died there before it began."""
    names = {path.name for path in folder.iterdir()} if folder.is_dir() else set()
    leftovers = {name for name in names if name.startswith(".") and name.endswith(".partial")}
    return names - leftovers <= {LOCK, ERROR, ORIGIN, "identity.json"}


def in_use(folder: Path, reason: str = "") -> UnfoldError:
    """Return the refusal of a folder that holds other work."""
    return UnfoldError(
        f"{folder} exists and is not empty{reason and ': '}{reason}; "
        f"choose another run_dir, or pass resume={folder}."
    )


@contextmanager
def claimed(
    folder: Path, *, new: bool, renumber: bool = False, has_room: Callable[[Path], bool] = is_free
) -> Iterator[Path]:
    """Lock `folder`, which must be free if the work is `new`; or the first free one of FOLDER+n."""
    numbered = (Path(f"{folder}+{n}") for n in (itertools.count(2) if renumber and new else ()))
    refusal = in_use(folder)
    for candidate in itertools.chain([folder], numbered):
        if new and not has_room(candidate):
            continue
        with _locked(candidate, first=new and renumber) as is_held:
            if is_held and (not new or has_room(candidate)):
                yield candidate
                return
        refusal = UnfoldError(
            f"Another process is running in {folder}; let it end, or choose another run_dir."
        )
    raise refusal


@contextmanager
def _locked(folder: Path, *, first: bool) -> Iterator[bool]:
    """The system lets go of the lock when its process ends, even by kill -9.

    A process that must be the `first` in the folder also has to create the file. That keeps jobs
    of the same second apart where the file system has no locks.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT | first * os.O_EXCL, 0o666)
    except OSError as error:
        if isinstance(error, FileExistsError) and first and folder.exists():
            yield False
            return
        raise UnfoldError(
            f"Cannot create {folder}: {error.strerror}. Choose another run_dir."
        ) from None
    try:
        yield _takes(lock)
    finally:
        os.close(lock)


def _takes(lock: int) -> bool:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # any other error means that the file system has no locks
        return not isinstance(error, BlockingIOError)
    return True
