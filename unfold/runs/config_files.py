"""Let Hydra read config files however an editor saved them, and tell ours from a user's."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins import file_config_source, importlib_resources_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf

from unfold.errors import UnfoldError
from unfold.export.reading import shipped
from unfold.export.text import decode
from unfold.resources import resource_folder

MODELS = (  # in conf/model; `experiment=quick` sets the depth of these, and of no user's
    *("apsm", "apsm_l1", "apsm_l2", "apsm_plus", "apsm_search", "apsm_stop", "apsm_soft"),
    *("apsm_soft_inverse_free", "apsm_guided", "oampnet", "mmnet_iid"),
)
DEFAULTS = rf"train|evaluate|data/\w+|training/two_stage|model/({'|'.join(MODELS)}|gepnet)"
BASE_60 = re.compile(r"[-+]?\d[\d_]*(:\d+)+(\.\d*)?")


def holds_defaults(name: str, found: ConfigResult) -> bool:
    """Tell whether a file came with the package. A user's own may lie in conf/ too."""
    known = re.fullmatch(DEFAULTS, name) or name.removeprefix("experiment/") in shipped()
    return bool(known) and found.path == f"file://{resource_folder('conf')}"


@contextmanager
def any_encoding() -> Iterator[None]:
    """Put our readers in the place of Hydra's, which take only UTF-8 with no byte-order mark."""
    Plugins.instance()  # it registers those
    readers = SourcesRegistry.instance().types
    before = dict(readers)
    readers |= {"file": FileConfigSource, "pkg": ImportlibResourcesConfigSource}
    try:
        yield
    finally:
        readers |= before


# Hydra accepts a second reader of a scheme only under the first one's name.
class FileConfigSource(file_config_source.FileConfigSource):
    def load_config(self, config_path: str) -> ConfigResult:
        return _loaded(self, Path(self.path, self._normalize_file_name(config_path)))


class ImportlibResourcesConfigSource(
    importlib_resources_config_source.ImportlibResourcesConfigSource
):
    def _read_config(self, res: Any) -> ConfigResult:
        return _loaded(self, res)


_decoded = cache(decode)  # a file is read several times, and warned of once


def without_base_60(text: str) -> str:
    """Quote each plain value such as 2:5. It is a range or a time, which YAML would read as 125."""
    for token in reversed(list(yaml.scan(text))):
        if isinstance(token, yaml.ScalarToken) and token.plain and BASE_60.fullmatch(token.value):
            text = f"{text[: token.start_mark.index]}'{token.value}'{text[token.end_mark.index :]}"
    return text


@cache
def _parsed(text: str) -> Any:
    """A run composes its config several times, and YAML is slow to parse."""
    return OmegaConf.to_container(OmegaConf.load(io.StringIO(without_base_60(text))))


def _loaded(source: ConfigSource, file: Any) -> ConfigResult:
    text = _decoded(file.read_bytes(), str(file))
    try:
        config = OmegaConf.create(_parsed(text))
    except (yaml.YAMLError, OSError) as error:
        reason = " ".join(re.sub(r'in "<(file|unicode string)>", ', "at ", str(error)).split())
        raise UnfoldError(f"{file} is no YAML config ({reason}); correct it.") from None
    header = source._get_header_dict(text)
    return ConfigResult(source.provider, source.full_path(), config, header)
