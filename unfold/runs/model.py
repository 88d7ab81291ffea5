"""The detector that a training run starts from: a model's config, or the schedule of `init`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import torch

from unfold.detectors.apsm.detector import PAPER_NAMES, Apsm
from unfold.detectors.catalogue import DETECTORS, algorithm_class
from unfold.detectors.schedule import Schedule
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError
from unfold.evaluation.lineup import PAPER_LAYERS
from unfold.evaluation.settings import listed
from unfold.evaluation.tuning import tuned_depth
from unfold.export.reading import adapted, build, read_schedule, resized, shipped
from unfold.imports import imported
from unfold.mixed_constellation import MixedConstellation
from unfold.runs import folder as folders
from unfold.runs import tuned_rival
from unfold.runs.config import Config, changed, packaged, target
from unfold.runs.config_files import MODELS
from unfold.runs.request import Request, or_running
from unfold.training.settings import LOSSES, PASSED_ON

QUICK_MODELS = MODELS
GENTLER = 4  # fine-tuning divides the default learning rates by this
HOW_IT_LEARNS = ("learn", "knots", "alternate")
NOT_STORED = ("backend", "signal_clip")  # a schedule holds every other key of a model


def settled(config: Config, request: Request | None = None) -> tuple[Config, Schedule | None]:
    """Return the config to run, and the schedule to start from if there is one."""
    request = or_running(request)
    if config["resume"]:
        config = _resumed(config, request)
    for name in listed(config["imports"]):
        imported(name)
    from_schedule = config["init"] and not tuned_rival.is_start(config)
    if config["resume"]:
        if config["init"]:
            target(Unfolded, "model", config["model"])  # type: ignore[type-abstract]
        path = Path(config["resume"]) / "start.json"
        return config, read_schedule(path) if from_schedule else None
    config, start = (
        with_start(config, request) if from_schedule else (with_own_depth(config, request), None)
    )
    if tuned_rival.is_start(config):
        config["model"] = tuned_rival.model_to_start(config, request.typed)
    if request.given() & {"data.train_drops", "training.generated_drops"} == {"data.train_drops"}:
        config["training"]["generated_drops"] = None
    return _for_growing(config, request), start


def _resumed(asked: Config, request: Request) -> Config:
    """Return the stored config, with any new callbacks, loggers and keys of Lightning's Trainer."""
    free = [*folders.ATTACHED, *(f"trainer.{key}" for key in PASSED_ON)]
    typed = [x for x in free if any(f"{key}.".startswith(f"{x}.") for key in request.typed)]
    given = asked | {f"trainer.{key}": x for key, x in asked["trainer"].items()}
    return changed(
        folders.stored_config(asked, free, request), {key: given.get(key) for key in typed}
    )


def _for_growing(config: Config, request: Request) -> Config:
    """Neighbouring layers share their knots, so a layer that freezes needs its own parameter."""
    grow = config["training"].get("grow")
    if not isinstance(grow, Mapping) or not grow.get("freeze", True):
        return config
    specs = {key: x for key, x in config["model"].items() if isinstance(x, Mapping)}
    keys = [f"model.{key}.learn" for key, x in specs.items() if x.get("learn") == "knots"]
    for key in request.typed.keys() & keys:
        raise UnfoldError(f"Knots cannot freeze layer by layer; set {key}=layer, or freeze: false.")
    if keys:
        print("Layers that freeze need their own parameters, so learn=layer replaces the knots.")
    return changed(config, dict.fromkeys(keys, "layer"))


def with_own_depth(config: Config, request: Request | None = None) -> Config:
    """Give a user's model the depth of its own file, in the place of `experiment=quick`'s."""
    request = or_running(request)
    if request.choices.get("experiment") != "quick" or "model.layers" in request.typed:
        return config
    own = request.recomposed(without=[key for key in request.overrides if key != "model"])
    layers, quick = own["model"].get("layers"), config["model"]["layers"]
    if request.choices.get("model") not in MODELS:
        config["model"]["layers"] = layers or quick
    elif "model" in request.overrides and layers != quick:
        print(f"experiment=quick has {quick} layers; model.layers={layers} keeps the model's own.")
    return config


def with_start(config: Config, request: Request | None = None) -> tuple[Config, Schedule]:
    """Return the schedule of `init`, and the config with its model and its modulation."""
    request = or_running(request)
    typed, given, source = request.typed, request.given(), str(config["init"])
    kind, _ = target(Unfolded, "model", config["model"])  # type: ignore[type-abstract]
    layers = config["model"]["layers"] if "model.layers" in typed else None
    if source.partition("@")[0] in DETECTORS and not Path(source).exists():
        start = _untrained(source, layers, config["modulation"])
    else:
        source = source if source in shipped() else str(Path(source).expanduser().absolute())
        start = read_schedule(source)
        start = adapted(start, config["modulation"] if "modulation" in given else None)
        start = resized(start, start.learned_layers if layers is None else layers)
    own = algorithm_class(start.algorithm)
    name = f"{own.__module__}.{own.__name__}"
    for key, text in typed.items():
        if key.startswith("model.") and key.split(".")[-1] not in (
            *HOW_IT_LEARNS,
            *NOT_STORED,
            "layers",
        ):
            raise UnfoldError(f"init chooses the model and its values; leave out {text}.")
    if "model" in typed and kind is not own:
        raise UnfoldError(f"init is a schedule of {start.algorithm}; leave out {typed['model']}.")
    if "model" in typed or (kind is own and request.choices.get("model") not in MODELS):
        pass  # the user's choice of a model stands
    elif file := _model_file(name, start):
        config = request.recomposed(adding=[f"model={file}"]) | {"run_dir": config["run_dir"]}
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


def _untrained(label: str, layers: int | None, modulation: str) -> Schedule:
    """Return the paper's detector, at the depth of `layers`, or of @n, or else at its own."""
    name, at, _ = label.partition("@")
    if name not in PAPER_NAMES.values():
        raise UnfoldError(f"{name} has no values to train; start from apsm_l1 or a schedule.")
    depth = tuned_depth(label, PAPER_LAYERS if layers is None else layers)
    if at and layers not in (None, depth):
        raise UnfoldError(f"init={label} sets the depth; leave out model.layers.")
    return cast(Unfolded, DETECTORS[name](modulation, depth)).schedule()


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
    if not detector.is_as_declared("algorithm"):
        raise UnfoldError(
            f"{type(detector).__name__} changes the steps of {detector.algorithm}, and would load "
            'without them; give it a name of its own, as algorithm = "NAME".'
        )
    if isinstance(detector, Apsm) and not {*Apsm.option_names} <= {*detector.option_names}:
        raise UnfoldError("The options of Apsm are lost; write (*Apsm.option_names, ...) for them.")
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
