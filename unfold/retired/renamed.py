"""Attributes and keyword arguments that release 0.4 named otherwise. The old names keep working."""

from collections.abc import Callable, Mapping
from functools import partial, reduce, wraps
from types import ModuleType
from typing import Any

# For a module below `unfold`: a class or a function in it, and the new name of each old one.
RENAMED: dict[str, dict[str, dict[str, str]]] = {
    "apsm.perturbations": {"taper": {"margin": "half_distance"}},
    "constellation": {"Constellation": {"margin": "half_distance", "barred": "invalid_levels"}},
    "detectors.apsm.layers": {"Layers": {"pull": "perturbation_of"}},
    "detectors.apsm.soft.layer": {"layer": {"metric": "preconditioner"}},
    "detectors.apsm.soft.preconditioner": {
        "Preconditioner.loaded": {"load": "loading"},
        "Start": {"traits": "user_features"},
        "Start.of": {"metric": "preconditioner"},
        "learned_loading": {"traits": "user_features"},
    },
    "detectors.apsm.soft.readout": {
        "Belief.of": {"traits": "user_features", "metric": "preconditioner"}
    },
    "detectors.apsm.steps": {"Algorithm1": {"pull": "perturbation_of"}},
    "detectors.problem_detector": {"ProblemDetector": {"llr_evidence": "calibration_inputs"}},
    "detectors.search.base": {"Parts": {"surprise": "statistic"}},
    "detectors.search.walk": {"Stop": {"surprise": "statistic"}},
    "evaluation.campaign": {"Campaign": {"team": "group"}},
    "evaluation.count_files": {
        "rows_of": {"tracks": "per_detector"},
        "write_counts": {"tracks": "per_detector"},
    },
    "evaluation.point": {"Point": {"team": "group", "tracks": "per_detector"}},
    "export.onnx_soft": {"SoftGraph": {"load": "loading"}},
    "llr.stage": {"LlrStage": {"evidence": "calibration_inputs"}},
    "runs.evaluation": {"evaluated": {"team": "group"}},
    "system.factor": {"Step": {"load": "loading"}},
    "system.linear": {
        "Linear": {
            "load": "loading",
            "pull": "natural_mean",
            "evidence": "likelihood_slope",
            "excess": "excess_residual",
        }
    },
    "system.problem": {
        "Problem": {
            "apart": "one_channel_per_vector",
            "spoilt": "propagate_nan",
            "uniform_load": "uniform_loading",
            "resolvable": "clamp_to_rounding",
        },
        "Problem.loaded_inverse": {"load": "loading"},
    },
}


def add_old_names(module: ModuleType) -> None:
    """Give them to a module that has just been imported."""
    for path, names in RENAMED.get(module.__name__.removeprefix("unfold."), {}).items():
        *outer, name = path.split(".")
        owner = reduce(getattr, outer, module)
        if isinstance(found := vars(owner)[name], type):
            _add_to_class(found, names)
        elif isinstance(found, classmethod):
            setattr(owner, name, classmethod(_with_old_keywords(found.__func__, names)))
        else:
            setattr(owner, name, _with_old_keywords(found, names))


def _with_old_keywords(function: Callable[..., Any], names: Mapping[str, str]) -> Any:
    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        for old, new in names.items():
            if old in keywords:  # it wins, since `dataclasses.replace` passes both
                keywords[new] = keywords.pop(old)
        return function(*arguments, **keywords)

    return call


def _add_to_class(kind: Any, names: Mapping[str, str]) -> None:
    """A method has both names, also in a subclass that writes one. A field gets a property."""
    methods = {old: new for old, new in names.items() if _is_method(vars(kind).get(new))}
    fields = {old: new for old, new in names.items() if old not in methods}
    for old, new in fields.items():
        setattr(kind, old, property(partial(_get, new), partial(_set, new)))
    for maker in ("__new__", "_replace") if issubclass(kind, tuple) else ("__init__",):
        if fields:
            setattr(kind, maker, _with_old_keywords(getattr(kind, maker), fields))

    def share(subclass: Any) -> None:
        for old, new in methods.items():
            if (own := vars(subclass).get(new, vars(subclass).get(old))) and _is_method(own):
                setattr(subclass, new, own)
                setattr(subclass, old, vars(subclass).get(old, own))

    def on_subclass(subclass: Any, /, **keywords: Any) -> None:
        super(kind, subclass).__init_subclass__(**keywords)
        share(subclass)

    if methods:
        kind.__init_subclass__ = classmethod(on_subclass)
        for each in _family(kind):
            share(each)


def _family(kind: Any) -> list[Any]:
    return [kind, *(x for below in kind.__subclasses__() for x in _family(below))]


def _is_method(value: object) -> bool:
    return callable(value) or isinstance(value, property)


def _get(name: str, it: object) -> Any:
    return getattr(it, name)


def _set(name: str, it: object, value: object) -> None:
    setattr(it, name, value)
