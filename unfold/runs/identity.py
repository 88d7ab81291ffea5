"""All that a run's numbers depend on. Resuming, merging and warnings compare this."""

import hashlib
import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import torch

from unfold import released
from unfold.atomic import write_atomically
from unfold.channels.source import Source
from unfold.detectors import weights
from unfold.detectors.base import Detector
from unfold.detectors.schedule import Schedule
from unfold.errors import UnfoldError, check_version, warn
from unfold.evaluation.results import Results
from unfold.export.document import OPTIONAL, to_document
from unfold.runs.config import Config
from unfold.settings import flattened

FORMAT_VERSION = 1
DEFAULTS = {  # of the keys that set the system, for runs that are older than they are
    "split": "test",
    "link": "uncoded",
    "extra_layers": 0,
    "tolerance": None,
    "data.noise": "matrix",
    "data.pilots": None,
}
SAME_SYSTEM = ("seed", "cache_dir", "train_drops", "val_drops", "test_drops")  # keys of `data`
CHANNELS = "the channel file"
FIRST_CHANNELS = "the start of the channel file"  # release 0.4 stored a digest of those alone


@dataclass(frozen=True)
class Identity:
    """Runs of one `system` can be merged. A resumed run must also keep its `samples`.

    `digests` are by what they stand for, such as the channel file or a detector's label. A run may
    have more or fewer of them than another.
    """

    system: Config = field(default_factory=dict)
    samples: Config = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)

    def conflicts(self, other: "Identity") -> Iterator[tuple[str, Any, Any]]:
        """Yield each key of the system that differs, with both values; then each such digest."""
        renamed = ("data.path",) * (CHANNELS in self.digests and CHANNELS in other.digests)
        for key in self.system | other.system if self.system and other.system else ():
            if self.system.get(key) != other.system.get(key) and key not in renamed:
                yield key, self.system.get(key), other.system.get(key)
        for name, digest in self.digests.items():
            if other.digests.get(name, digest) != digest:
                yield name, None, None

    def document(self) -> Config:
        """Return it as it is stored."""
        return {"format_version": FORMAT_VERSION, **asdict(self)}

    def write(self, folder: Path) -> None:
        """Write the identity.json of a run."""
        write_atomically(folder / "identity.json", json.dumps(self.document(), indent=1) + "\n")

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """Return that of a run, unless it was stored without one."""
        try:
            return cls.of_document(json.loads((folder / "identity.json").read_bytes()))
        except FileNotFoundError:
            return None
        except (json.JSONDecodeError, UnicodeError, KeyError, AttributeError):
            raise UnfoldError(f"{folder}/identity.json is damaged; delete it to go on.") from None

    @classmethod
    def of_document(cls, document: Config) -> Self:
        """Return a stored one, in today's names."""
        check_version("identity", document.get("format_version"), FORMAT_VERSION)
        system = document["system"]
        target = {"data._target_": released.current(system["data._target_"])}
        return cls(system | target, document["samples"], document["digests"])

    @classmethod
    def of_results(cls, results: Results) -> Self:
        """Return that of results; for those of an earlier release, as much as they tell."""
        about = results.provenance
        if "identity" in about:
            return cls.of_document(about["identity"])
        digests = {FIRST_CHANNELS: about["channel_digest"]} if "channel_digest" in about else {}
        for label, document in results.schedules.items():
            digests |= _schedule_digests(label, document, whole=results.rate == "bler")
        config = about.get("config", {})
        system = system_of(config, _modulation(results)) if "data" in config else {}
        return cls(system, {}, digests)


def identity_of(
    config: Config, modulation: str, keys: tuple[str, ...], digests: Config
) -> Identity:
    """Return that of a plan, whose samples depend on these `keys` and on those of the drops."""
    drops = {key: x for key, x in config["data"].items() if key in SAME_SYSTEM}
    samples = flattened({key: config[key] for key in keys} | {"data": drops})
    known = {name: digest for name, digest in digests.items() if digest}
    return Identity(system_of(config, modulation), json.loads(json.dumps(samples)), known)


def system_of(config: Config, modulation: Any) -> Config:
    """Return the keys of a provenance's config that all merged runs must share."""
    keys = {f"data.{key}": x for key, x in config["data"].items() if key not in SAME_SYSTEM}
    keys["data._target_"] = released.current(keys.get("data._target_"))
    keys |= {key: config[key] for key in DEFAULTS if key in config}
    if config.get("link") == "coded":
        coded = {"outer_iterations": 1} | config["coded"]
        keys |= {f"coded.{key}": x for key, x in coded.items() if key != "drops"}
    return DEFAULTS | keys | {"modulation": modulation}


def warn_unchecked(folders: Sequence[Path], names: Collection[str]) -> None:
    """Say what could not be compared, for runs that were stored without an identity."""
    what = ", ".join(sorted(x for x in names if x != FIRST_CHANNELS)) or "its config"
    runs = ", ".join(map(str, folders))
    warn(f"{runs}: stored with no identity, so {what} could not be checked for changes.")
    if any(name.startswith("the detector kbest") for name in names):
        warn("The LLRs of kbest have improved since then; for its coded figures, start a new run.")


def digests_of(
    source: Source, schedules: Mapping[str, Schedule], detectors: Mapping[str, Detector] = {}
) -> Config:
    """Return those of the channel file, the schedules, and the detectors that have none."""
    digests = {CHANNELS: source.channel_digest()}
    for label in (label for label in detectors if label not in schedules):
        digests[f"the detector {label}"] = _state_digest(detectors[label])
    for label, schedule in schedules.items():
        digests |= _schedule_digests(label, to_document(schedule), whole=True)
    return digests


def schedule_values(document: Mapping[str, Any], *, coded: bool = False) -> Config:
    """Return what sets a schedule's errors. Uncoded, that leaves out its soft output."""
    ignored = ("format_version", "provenance", *(() if coded else OPTIONAL))
    return {key: x for key, x in document.items() if key not in ignored}


def _schedule_digests(label: str, document: Config, *, whole: bool) -> dict[str, str]:
    layers, llrs = (_digest(schedule_values(document, coded=coded)) for coded in (False, True))
    return {f"the detector {label}": layers} | (
        {f"the calibration of {label}": llrs} if whole else {}
    )


def _state_digest(detector: Detector) -> str:
    """Its class, its usual settings and its tensors. Code cannot be told apart."""
    state = {name: x for name, x in detector.state_dict().items() if isinstance(x, torch.Tensor)}
    state.pop("llr_stage_network", None)  # a release may ship another
    settings = [getattr(detector, name, None) for name in ("layers", "k", "budget")]
    numbers = [x for x in settings if isinstance(x, int)]
    single = {name: x.float() if x.is_floating_point() else x for name, x in state.items()}
    tensors = weights.packed(single)
    return _digest([type(detector).__name__, numbers, hashlib.sha256(tensors).hexdigest()])


def _digest(value: Any) -> str:
    """A whole number is the same with or without its point."""
    plain = json.loads(json.dumps(value, default=str), parse_int=float)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def _modulation(results: Results) -> Any:
    """The title names it. The oldest results have none, and tell it by their bits."""
    if len(title := results.title.split(", ")) > 2:
        return title[-2]
    size = min(x["bits"] / x["symbols"] if "bits" in x else x["code_n"] for x in results.rows)
    return {1: "bpsk", 2: "qpsk", 4: "16qam", 6: "64qam", 8: "256qam"}.get(size, size)
