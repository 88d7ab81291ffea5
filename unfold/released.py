"""Names of earlier releases that the code no longer uses, and what each stands for now.

A name on a base class would collide with a subclass's own attribute of that name. So these are
found only after the usual lookup has failed, and only on the package's own detectors.
"""

from collections.abc import Callable
from typing import Any

import torch

LIKE = torch.empty(0, dtype=torch.float64)

ATTRIBUTES: dict[str, Callable[[Any], Any]] = {
    "belief": lambda it: it.level_logits,
    "calibration": lambda it: it.schedule().calibration,
    "decide": lambda it: it.real_estimate,
    "evidence": lambda it: it.llr_evidence,
    "extrinsic": lambda it: it.extrinsic_llrs,
    "fields": lambda it: lambda soft=False: it.native_kernel(LIKE, for_llrs=soft).fields,
    "inverse_free": lambda it: it.llr_stage.inverse_free,
    "is_native": lambda it: lambda *inputs: it._serving_kernel(*inputs) is not None,
    "kernel": lambda it: it.native_kernel(LIKE).name,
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
    if own.get("takes_prior") and "extrinsic" in own and "extrinsic_llrs" not in own:
        kind.extrinsic_llrs = own["extrinsic"]
    if hasattr(kind, "parts") and isinstance(own.get("kernel"), str):
        kind.kernel_name = own["kernel"]
