"""The untrained detectors, by name."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.apsm.native.library import BACKENDS
from unfold.detectors.base import Detector
from unfold.detectors.baselines.box import Box
from unfold.detectors.baselines.ep import Ep
from unfold.detectors.baselines.kbest import KBest
from unfold.detectors.baselines.lama import Lama
from unfold.detectors.baselines.lmmse import BiasedLmmse, Lmmse
from unfold.detectors.baselines.ml import MaximumLikelihood
from unfold.detectors.baselines.oamp import DivergenceFreeOamp, Oamp
from unfold.errors import one_of

DETECTORS: dict[str, Callable[..., Detector]] = {
    "apsm": partial(Apsm.of_paper, "none"),
    "apsm_l1": partial(Apsm.of_paper, "l1"),
    "apsm_l2": partial(Apsm.of_paper, "l2"),
    "lmmse": Lmmse,
    "lmmse_biased": BiasedLmmse,
    "box": Box,
    "lama": Lama,
    "oamp": Oamp,
    "oamp_df": DivergenceFreeOamp,
    "ep": Ep,
    "kbest": KBest,
    "ml": MaximumLikelihood,
}


def detector(
    name: str, modulation: str = "16qam", *, backend: str = "auto", **options: Any
) -> Detector:
    """Return an untrained APSM detector, with the paper's values, or a baseline.

    Args:
        name: apsm, apsm_l1, apsm_l2, lmmse, lmmse_biased, box, lama, oamp, oamp_df,
            ep, kbest or ml.
        modulation: bpsk, qpsk, 16qam, 64qam or 256qam.
        backend: auto, native or torch. Only the APSM family has a choice.
        **options: `layers` for the iterative detectors (APSM 300, the others 10); `tolerance` for
            the APSM's stopping rule or the box solver; `k` for kbest (64).
    """
    build = DETECTORS[one_of("detector", name, DETECTORS)]
    one_of("backend", backend, BACKENDS)
    if name.startswith("apsm"):
        return build(modulation, backend=backend, **options)
    for option in options:
        one_of(f"option of {name}", option, inspect.signature(build).parameters)
    return build(modulation, **options)
