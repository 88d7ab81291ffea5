"""What the user has asked of a run beside its config. The run gets this as an argument."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

from hydra._internal.defaults_list import create_defaults_list
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from unfold.runs.config import Config
from unfold.runs.config_files import holds_defaults
from unfold.runs.overrides import explained, key_of, resolved
from unfold.settings import flattened


@dataclass(frozen=True)
class Request:
    """The overrides as they were written, and the option that each config group has.

    `job_folder` is where Hydra has put the job of a sweep. `loader` composes the file `name` again.
    A config that was built by hand has an empty request.
    """

    texts: Sequence[str] = ()
    choices: Mapping[str, str | None] = field(default_factory=dict)
    job_folder: str | None = None
    name: str | None = None
    search_path: Sequence[str] = ()
    loader: Any = None

    @classmethod
    def running(cls, composed: DictConfig | None = None) -> Self:
        """Return that of the job which Hydra is running, unless `composed` is another's config."""
        held: Any = HydraConfig.get() if HydraConfig.initialized() else None
        if held is None or (composed and {*held._get_parent(), "hydra"} != {*composed, "hydra"}):
            return cls()
        given: Any = OmegaConf.to_container(held.overrides)
        is_open = GlobalHydra.instance().is_initialized()
        return cls(
            given["task"],
            dict(held.runtime.choices),
            held.runtime.get("output_dir") if held.mode == RunMode.MULTIRUN else None,
            held.job.config_name,
            [text for text in given["hydra"] if key_of(text) == "hydra.searchpath"],
            GlobalHydra.instance().config_loader() if is_open else None,
        )

    @property
    def overrides(self) -> dict[str, str]:
        """The overrides by key."""
        return {key_of(text): text for text in self.texts}

    @cached_property
    def typed(self) -> dict[str, str]:
        """The overrides by each key that they set: a={b:1} sets a.b."""
        typed: dict[str, str] = {}
        for key, text in self.overrides.items():
            value = OverridesParser.create().parse_override(text).value()
            is_tree = isinstance(value, dict) and key != "schedule"
            inner = flattened(value, f"{key}.") if is_tree else {}  # type: ignore[arg-type]
            typed |= dict.fromkeys(inner or [key], text)
        return typed

    def given(self, but: Sequence[str] = ()) -> set[str]:
        """Return the keys that the user has typed or has set in own files, `but` some files."""
        return {*self.typed}.union(*(x for path, x in self._own_files if path not in but))

    @cached_property
    def _own_files(self) -> list[tuple[str, set[str]]]:
        own = []
        if self.name and self.loader:
            texts = [*self.search_path, *self.texts]
            parsed, files = self.loader._parse_overrides_and_create_caching_repo(self.name, texts)
            for entry in create_defaults_list(files, self.name, parsed, True, False).defaults:
                found, path = files.load_config(entry.config_path), str(entry.config_path)
                if not holds_defaults(path, found):
                    tree: Any = OmegaConf.to_container(found.config)
                    own.append((path, {*flattened(tree, f"{entry.package}.".lstrip("."))}))
        return own

    def recomposed(self, *, adding: Sequence[str] = (), without: Sequence[str] = ()) -> Config:
        """Return the config that the run would have with other overrides."""
        kept = [text for text in (*self.search_path, *self.texts) if key_of(text) not in without]
        with explained():
            config = self.loader.load_configuration(self.name, [*adding, *kept], RunMode.RUN)
            with open_dict(config):
                del config["hydra"]
            return resolved(config)


def or_running(request: Request | None) -> Request:
    """Programs of release 0.5 pass no request, and mean that of Hydra's job."""
    return Request.running() if request is None else request
