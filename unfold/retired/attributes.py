"""Attributes that detectors had in earlier releases. Importing this puts them back."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from unfold.detectors.base import Detector
from unfold.detectors.dispatch import FLOAT64
from unfold.llr.stage import ALL_WEIGHTS, WEIGHTS

ATTRIBUTES: dict[str, Callable[[Any], Any]] = {
    "belief": lambda it: it.level_logits,
    "calibration": lambda it: it.schedule().calibration,
    "decide": lambda it: it.real_estimate,
    "diagnostics": lambda it: lambda *inputs: {},
    "evidence": lambda it: it.calibration_inputs,
    "extrinsic": lambda it: partial(_extrinsic, it),
    "fields": lambda it: lambda soft=False: it.native_kernel(FLOAT64, for_llrs=soft).fields,
    "inverse_free": lambda it: it.llr_stage.inverse_free,
    "is_native": lambda it: lambda *inputs: it._serving_kernel(*inputs) is not None,
    "kernel": lambda it: it.native_kernel(FLOAT64).name,
    "kernel_table": lambda it: lambda like: it.native_kernel(like).table,
    "linear": lambda it: it.llr_stage.start,
    "network": lambda it: it.llr_stage.network,
    "option": lambda it: lambda name: it.schedule().options[name],
}


def is_ours(kind: type) -> bool:
    """Tell whether a class is the package's own."""
    return kind.__module__.startswith("unfold.")


def adopt_hooks(kind: Any) -> None:
    """Let a detector that takes a prior write `extrinsic`, and a search set `kernel`."""
    own = vars(kind)
    if kind.takes_prior and callable(own.get("extrinsic")) and "extrinsic_llrs" not in own:
        kind.extrinsic_llrs = own["extrinsic"]
    if hasattr(kind, "parts") and isinstance(own.get("kernel"), str):
        kind.kernel_name = own["kernel"]


def _extrinsic(detector: Detector, *inputs: Any) -> Any:
    """A subclass's `extrinsic` has become its `extrinsic_llrs`, so `super()` must pass that."""
    above = (vars(x) for x in type(detector).__mro__ if "extrinsic" not in vars(x) or x is Detector)
    return next(x for x in above if "extrinsic_llrs" in x)["extrinsic_llrs"](detector, *inputs)


class _OfDetector:
    """A user's class may use the name for anything. It meets this one only through `super()`."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, it: Any, kind: type) -> Any:
        for own in () if it is None else (it.__dict__, it._modules, it._parameters, it._buffers):
            if self.name in own:
                return own[self.name]
        bases = [base for base in kind.__mro__ if base is not Detector]
        meant = any(self.name in vars(x) or x.__module__ == "unfold.retired.bases" for x in bases)
        if it is None and self.name == "diagnostics" and is_ours(kind):
            return lambda detector, *inputs: {}
        if it is None or not (meant or is_ours(kind)):
            raise AttributeError(self.name)
        return ATTRIBUTES[self.name](it)


class _Network(_OfDetector):
    """It held the weights of the LLR stage. Any other value is the user's."""

    def __set__(self, it: Any, value: Any) -> None:
        weights = type(value) is Tensor and value.shape in ((WEIGHTS,), (ALL_WEIGHTS,))
        if it.calibrates_llrs and (weights or (value is None and is_ours(type(it)))):
            it.llr_stage.network = value
        vars(it)[self.name] = value


def _on_subclass(kind: Any) -> None:
    super(Detector, kind).__init_subclass__()
    adopt_hooks(kind)


for _name in ATTRIBUTES:
    setattr(Detector, _name, (_Network if _name == "network" else _OfDetector)(_name))
Detector.__init_subclass__ = classmethod(_on_subclass)  # type: ignore[assignment]
