"""The detector that a training run starts from: a model's config, or the schedule of `init`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
import yaml

from unfold.detectors.apsm.soft.detector import ApsmSoft
from unfold.detectors.catalogue import algorithm_class
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError
from unfold.evaluation.settings import listed
from unfold.export.reading import adapted, build, read_schedule, shipped
from unfold.imports import imported
from unfold.mixed_constellation import MixedConstellation
from unfold.resources import resource_folder
from unfold.runs import folder as folders
from unfold.runs.config import Config, target
from unfold.runs.overrides import choice, overrides, recomposed
from unfold.training.settings import LOSSES

GENTLER = 4  # fine-tuning divides the default learning rates by this
HOW_IT_LEARNS = ("learn", "knots", "alternate")
NOT_STORED = ("backend", "signal_clip")  # a schedule holds every other key of a model
QUICK_MODELS = (  # `experiment=quick` sets the depth of these, and of no user's
    *("apsm", "apsm_l1", "apsm_l2", "apsm_plus", "apsm_search", "apsm_stop", "apsm_soft"),
    *("apsm_soft_inverse_free", "oampnet", "mmnet_iid"),
)


def settled(config: Config) -> tuple[Config, Schedule | None]:
    """Return the config to run, and the schedule to start from if there is one."""
    if config["resume"]:
        config = folders.stored_config(config)
    for name in listed(config["imports"]):
        imported(name)
    if config["resume"]:
        if config["init"]:
            target(Unfolded, "model", config["model"])  # type: ignore[type-abstract]
        path = Path(config["resume"]) / "start.json"
        return config, read_schedule(path) if config["init"] else None
    config, start = with_start(config) if config["init"] else (config, None)
    if "data.train_drops" in overrides() and "training.generated_drops" not in overrides():
        config["training"]["generated_drops"] = None
    return with_own_depth(config), start


def with_own_depth(config: Config) -> Config:
    """Give a user's model the depth of its own file, in the place of `experiment=quick`'s."""
    if choice("experiment") != "quick" or {"model.layers", "init"} & overrides().keys():
        return config
    own = recomposed("train", without=[key for key in overrides() if key != "model"])
    layers, quick = own["model"].get("layers"), config["model"]["layers"]
    if choice("model") not in QUICK_MODELS:
        config["model"]["layers"] = layers or quick
    elif "model" in overrides() and layers != quick:
        print(f"experiment=quick has {quick} layers; model.layers={layers} keeps the model's own.")
    return config


def with_start(config: Config) -> tuple[Config, Schedule]:
    """Return the schedule of `init`, and the config with its model and its modulation."""
    given, source = overrides(), str(config["init"])
    kind, _ = target(Unfolded, "model", config["model"])  # type: ignore[type-abstract]
    source = source if source in shipped() else str(Path(source).expanduser().absolute())
    start = read_schedule(source)
    start = adapted(start, config["modulation"] if "modulation" in given else None)
    own = algorithm_class(start.algorithm)
    name = f"{own.__module__}.{own.__name__}"
    for key, text in given.items():
        if key.startswith("model.") and key.split(".")[-1] not in (*HOW_IT_LEARNS, *NOT_STORED):
            raise UnfoldError(f"init chooses the model and its values; leave out {text}.")
    if "model" in given:
        if kind is not own:
            raise UnfoldError(
                f"init is a schedule of {start.algorithm}; leave out {given['model']}."
            )
    elif file := _model_file(name, start):
        config = recomposed("train", adding=[f"model={file}"]) | {"run_dir": config["run_dir"]}
    else:
        config["model"] = {}
        config["training"]["backprop"] |= _loss_of(start)
    model = {key: _how(x) if isinstance(x, Mapping) else x for key, x in config["model"].items()}
    options = {key: x for key, x in start.options.items() if not isinstance(model.get(key), dict)}
    model |= {"_target_": name, "layers": start.layers, **options}
    model |= {"cycles": start.cycles} if "cycles" in model else {}
    for stage in ("backprop", "smoothed"):
        if f"training.{stage}.lr" not in given:
            config["training"][stage]["lr"] /= GENTLER
    return config | {"init": source, "model": model, "modulation": start.modulation}, start


def detector_of(model: Config, modulation: str, seed: int, start: Schedule | None) -> Unfolded:
    """Return the detector to train."""
    torch.manual_seed(seed)
    if start is not None:
        specs = {key: x for key, x in model.items() if isinstance(x, Mapping)}
        detector = build(start, model.get("backend", "auto")).make_trainable(specs, start.cycles)
        if isinstance(detector, ApsmSoft):
            detector.signal_clip = model.get("signal_clip", 0)
    else:
        kind, arguments = target(Unfolded, "model", model)  # type: ignore[type-abstract]
        try:
            detector = kind(modulation, **arguments)
        except TypeError as error:
            raise UnfoldError(
                f"The model cannot be built ({error}); check its keys with --help."
            ) from None
    if isinstance(detector.constellation, MixedConstellation):
        raise UnfoldError("Train with one modulation; the result then serves a list of them.")
    if not any(parameter.requires_grad for parameter in detector.parameters()):
        raise UnfoldError(
            "Every sequence of the model is frozen; set one to learn=knots or learn=layer."
        )
    return detector


def _model_file(class_name: str, start: Schedule) -> str | None:
    """Return the file in conf/model for this class whose options agree best with the schedule."""
    scores = {}
    for path in sorted(resource_folder("conf").glob("model/*.yaml")):
        model = _model_group(path)
        if model.get("_target_") == class_name:
            scores[path.stem] = sum(model.get(key) == x for key, x in start.options.items())
    return max(scores, key=lambda name: scores[name], default=None)


def _model_group(path: Path) -> Config:
    file = yaml.safe_load(path.read_text("utf-8"))
    parents = [_model_group(path.with_stem(x)) for x in file.get("defaults", ()) if x != "_self_"]
    return {key: x for each in (*parents, file.get("model", file)) for key, x in each.items()}


def _how(spec: Mapping[str, Any]) -> Config:
    return {key: x for key, x in spec.items() if key in HOW_IT_LEARNS}


def _loss_of(start: Schedule) -> Config:
    """A schedule never causes an import, so only a loss of ours carries over."""
    loss = start.trained_with("training", "backprop", "loss")
    return {"loss": loss} if loss in LOSSES else {}
