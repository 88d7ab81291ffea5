"""The detector that a training run starts from: a model's config, or the schedule of `init`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from unfold.detectors.catalogue import algorithm_class
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError
from unfold.evaluation.settings import listed
from unfold.export.reading import adapted, build, read_schedule, shipped
from unfold.imports import imported
from unfold.mixed_constellation import MixedConstellation
from unfold.runs import folder as folders
from unfold.runs import tuned_rival
from unfold.runs.config import Config, packaged, target
from unfold.runs.config_files import MODELS
from unfold.runs.overrides import choice, given_keys, overrides, recomposed, typed_keys
from unfold.training.settings import LOSSES

QUICK_MODELS = MODELS
GENTLER = 4  # fine-tuning divides the default learning rates by this
HOW_IT_LEARNS = ("learn", "knots", "alternate")
NOT_STORED = ("backend", "signal_clip")  # a schedule holds every other key of a model


def settled(config: Config) -> tuple[Config, Schedule | None]:
    """Return the config to run, and the schedule to start from if there is one."""
    if config["resume"]:
        config = folders.stored_config(config)
    for name in listed(config["imports"]):
        imported(name)
    from_schedule = config["init"] and not tuned_rival.is_start(config)
    if config["resume"]:
        if config["init"]:
            target(Unfolded, "model", config["model"])  # type: ignore[type-abstract]
        path = Path(config["resume"]) / "start.json"
        return config, read_schedule(path) if from_schedule else None
    config, start = with_start(config) if from_schedule else (with_own_depth(config), None)
    if tuned_rival.is_start(config):
        config["model"] = tuned_rival.model_to_start(config)
    if given_keys() & {"data.train_drops", "training.generated_drops"} == {"data.train_drops"}:
        config["training"]["generated_drops"] = None
    return config, start


def with_own_depth(config: Config) -> Config:
    """Give a user's model the depth of its own file, in the place of `experiment=quick`'s."""
    if choice("experiment") != "quick" or "model.layers" in typed_keys():
        return config
    own = recomposed("train", without=[key for key in overrides() if key != "model"])
    layers, quick = own["model"].get("layers"), config["model"]["layers"]
    if choice("model") not in MODELS:
        config["model"]["layers"] = layers or quick
    elif "model" in overrides() and layers != quick:
        print(f"experiment=quick has {quick} layers; model.layers={layers} keeps the model's own.")
    return config


def with_start(config: Config) -> tuple[Config, Schedule]:
    """Return the schedule of `init`, and the config with its model and its modulation."""
    typed, given, source = typed_keys(), given_keys(), str(config["init"])
    kind, _ = target(Unfolded, "model", config["model"])  # type: ignore[type-abstract]
    source = source if source in shipped() else str(Path(source).expanduser().absolute())
    start = adapted(read_schedule(source), config["modulation"] if "modulation" in given else None)
    own = algorithm_class(start.algorithm)
    name = f"{own.__module__}.{own.__name__}"
    for key, text in typed.items():
        if key.startswith("model.") and key.split(".")[-1] not in (*HOW_IT_LEARNS, *NOT_STORED):
            raise UnfoldError(f"init chooses the model and its values; leave out {text}.")
    if "model" in typed and kind is not own:
        raise UnfoldError(f"init is a schedule of {start.algorithm}; leave out {typed['model']}.")
    if "model" in typed or (kind is own and choice("model") not in MODELS):
        pass  # the user's choice of a model stands
    elif file := _model_file(name, start):
        config = recomposed("train", adding=[f"model={file}"]) | {"run_dir": config["run_dir"]}
    else:
        kept = {key.split(".")[1] for key in given if key.startswith("model.")}
        config["model"] = {key: x for key, x in config["model"].items() if key in kept}
        if "training.backprop.loss" not in given:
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
        frozen = build(start, **{key: x for key, x in model.items() if key in NOT_STORED})
        detector = frozen.make_trainable(specs, start.cycles)
    else:
        kind, arguments = target(Unfolded, "model", model)  # type: ignore[type-abstract]
        try:
            detector = kind(modulation, **arguments)
        except TypeError as error:
            raise UnfoldError(
                f"The model cannot be built ({error}); check its keys with --help."
            ) from None
    if not isinstance(getattr(detector, "algorithm", None), str):
        raise UnfoldError(f'{type(detector).__name__} needs a name; add algorithm = "NAME" to it.')
    if isinstance(detector.constellation, MixedConstellation):
        raise UnfoldError("Train with one modulation; the result then serves a list of them.")
    if not any(parameter.requires_grad for parameter in detector.parameters()):
        raise UnfoldError(
            "Every sequence of the model is frozen; set one to learn=knots or learn=layer."
        )
    return detector


def _model_file(class_name: str, start: Schedule) -> str | None:
    """Return the file in conf/model for this class whose options agree best with the schedule."""
    files = {name: x for name, x in packaged("model").items() if x.get("_target_") == class_name}

    def agreeing(name: str) -> int:
        return sum(files[name].get(key) == x for key, x in start.options.items())

    return max(files, key=agreeing, default=None)


def _how(spec: Mapping[str, Any]) -> Config:
    return {key: x for key, x in spec.items() if key in HOW_IT_LEARNS}


def _loss_of(start: Schedule) -> Config:
    """A schedule never causes an import, so only a loss of ours carries over."""
    loss = start.trained_with("training", "backprop", "loss")
    return {"loss": loss} if loss in LOSSES else {}
