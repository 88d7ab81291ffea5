"""Give each run a folder of its own, or find the one in which it goes on."""

import errno
import logging
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import yaml

from unfold.atomic import write_atomically
from unfold.errors import UnfoldError
from unfold.evaluation.settings import listed
from unfold.process_group import ProcessGroup
from unfold.runs import claim
from unfold.runs.config import Config, public_keys
from unfold.runs.folder import ATTACHED, PRESENTATION, command, read_config, write_config
from unfold.runs.identity import Identity, warn_unchecked
from unfold.runs.origin import Origin
from unfold.runs.request import Request, or_running
from unfold.settings import flattened

OWN_FILES = {"config.yaml", "identity.json", "overrides.yaml", claim.ORIGIN, claim.LOCK}
NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
log = logging.getLogger(__name__)


def chosen_folder(config: Config, request: Request | None = None) -> Path:
    """Return the folder that the config asks for. A sweep's jobs are numbered inside its own."""
    in_sweep = None if config["resume"] else or_running(request).job_folder
    return Path(str(in_sweep or config["run_dir"])).expanduser()


def is_shared(config: Config, request: Request | None = None) -> bool:
    """Tell whether the folder was named, so that the same command arrives at it again."""
    request = or_running(request)
    return bool(config["resume"] or "run_dir" in request.overrides or request.job_folder)


@dataclass(frozen=True)
class Place:
    """Where a run goes. Unless the folder is `named`, one that is in use gets a number."""

    folder: Path
    origin: Origin
    resumed: bool
    named: bool
    in_sweep: bool
    given: frozenset[str] = frozenset()  # the keys that the user has set

    @classmethod
    def of(
        cls, name: str, config: Config, template: str | None = None, request: Request | None = None
    ) -> Self:
        """Return the place that the config asks for. `template` is from `template_of`."""
        request = or_running(request)
        origin, in_sweep = Origin(name, list(request.overrides.values())), bool(request.job_folder)
        where = chosen_folder(config, request), origin, bool(config["resume"])
        place = cls(*where, is_shared(config, request), in_sweep, frozenset(request.given()))
        earlier = template and not (place.resumed or in_sweep) and origin.earlier_folder(template)
        return replace(place, folder=earlier, named=True) if earlier else place

    def is_taken(self) -> bool:
        """Tell whether the run was asked to begin in a folder that holds some work."""
        return self.named and not self.resumed and not claim.is_free(self.folder)

    def check_channels(self, config: Config) -> None:
        """Refuse a folder with other work already now, since the channels may take minutes."""
        if self.is_taken():
            self._check_keys({"data": config["data"]})

    def settled(self, config: Config, identity: Identity, code: dict[str, str | None]) -> Self:
        """Return the place for a plan: resumed if its folder holds the same job, or else new."""
        place = replace(self, origin=replace(self.origin, code=code))
        if not self.is_taken():
            return place
        self._check_keys(config)
        if (stored := Identity.read(self.folder)) is None:
            if self.in_sweep:  # of release 0.4, which has no other way to go on
                return replace(place, resumed=True)
            raise claim.in_use(self.folder)
        for name in sorted(identity.digests.keys() | stored.digests.keys()):
            if identity.digests.get(name) != stored.digests.get(name):
                raise claim.in_use(self.folder, f"its run differs in {name}")
        if module := place.origin.changed_code(Origin.read(self.folder)):
            raise claim.in_use(self.folder, f"the code of {module} may have changed since")
        log.warning("%s holds this job, which goes on there.", self.folder)
        return replace(place, resumed=True)

    def _check_keys(self, config: Config) -> None:
        stored = ATTACHED | read_config(self.folder)
        config = {key: x for key, x in config.items() if key not in PRESENTATION}
        if not isinstance(stored.get("data"), dict) or config.keys() - stored.keys():
            raise claim.in_use(self.folder)
        before, now = (flattened(public_keys(x)) for x in (stored, config))
        keys = before.keys() | (now.keys() & self.given)  # any others are newer than the run
        for key in sorted(keys, key=lambda key: ("_target_" not in key, key)):
            if key.partition(".")[0] in config and listed(before.get(key)) != listed(now.get(key)):
                raise claim.in_use(self.folder, f"its run has {key}={before.get(key)}")

    def check_same_run(self, now: Identity, otherwise: Identity) -> None:
        """Refuse to resume another run. Of one with no identity, the results tell `otherwise`."""
        if not self.resumed:
            return
        before = (stored := Identity.read(self.folder)) or otherwise
        keys = [key for key, x in before.samples.items() if now.samples.get(key, x) != x]
        for name in (*(name for name, _, _ in now.conflicts(before)), *keys):
            raise UnfoldError(
                f"Since the run in {self.folder} began, {name} has changed; "
                "put it back, or start a new run."
            )
        if stored is None:
            warn_unchecked([self.folder], now.digests.keys() - before.digests.keys())

    @contextmanager
    def claimed(
        self, config: Config, identity: Identity | None = None, group: ProcessGroup | None = None
    ) -> Iterator[Path]:
        """Let the first process take the folder, and tell it to the others."""
        with ExitStack() as stack:
            yield (group or ProcessGroup()).from_first(
                lambda: stack.enter_context(self._held(config, identity))
            )

    @contextmanager
    def _held(self, config: Config, identity: Identity | None) -> Iterator[Path]:
        """If the run stops, say how to go on; if it did nothing, leave nothing."""
        with claim.claimed(self.folder, new=not self.resumed, renumber=not self.named) as folder:
            try:
                self._describe(folder, config, identity)
                yield folder
            except BaseException as error:
                untouched = {path.name for path in folder.iterdir()} <= OWN_FILES
                if isinstance(error, UnfoldError) and untouched and not self.resumed:
                    shutil.rmtree(folder, ignore_errors=True)  # NFS keeps the open lock
                elif not self.in_sweep:
                    say_how_to_go_on(self.origin.command, folder)
                if isinstance(error, OSError) and error.errno in NO_SPACE:
                    where = error.filename or f"in {folder}"
                    raise UnfoldError(
                        f"Cannot write {where}: {error.strerror}. Free some space."
                    ) from None
                raise

    def _describe(self, folder: Path, config: Config, identity: Identity | None) -> None:
        """The config comes after the identity, so that no run can be resumed without that."""
        if identity:
            earlier = (self.resumed and Identity.read(folder)) or identity
            replace(identity, digests=earlier.digests | identity.digests).write(folder)
        if not self.resumed:
            self.origin.write(folder)
        write_config(folder, config)
        if self.in_sweep and not self.resumed:
            write_atomically(folder / "overrides.yaml", yaml.safe_dump(self.origin.overrides))
        (folder / claim.ERROR).unlink(missing_ok=True)


def say_how_to_go_on(name: str, folder: Path) -> None:
    """Print the command that resumes a run or a sweep."""
    print(f"\nStopped. To go on: {command(name, f'resume={folder}')}", file=sys.stderr)
