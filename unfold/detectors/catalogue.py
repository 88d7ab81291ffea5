"""The detectors by name: the untrained ones, and the classes that a schedule can name."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any

from unfold.detectors import learned
from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.base import Detector
from unfold.detectors.baselines.box import Box
from unfold.detectors.baselines.ep import Ep
from unfold.detectors.baselines.kbest import KBest
from unfold.detectors.baselines.lama import Lama
from unfold.detectors.baselines.lmmse import BiasedLmmse, Lmmse
from unfold.detectors.baselines.ml import MaximumLikelihood
from unfold.detectors.baselines.oamp import DivergenceFreeOamp, Oamp
from unfold.detectors.baselines.sic import Sic
from unfold.detectors.baselines.sionna_ep import SionnaEp
from unfold.detectors.baselines.sionna_kbest import SionnaKBest
from unfold.detectors.baselines.zf import ZeroForcing
from unfold.detectors.unfolded import REGISTERED, Unfolded
from unfold.errors import UnfoldError, one_of, spelled
from unfold.native.library import BACKENDS

DETECTORS: dict[str, Callable[..., Detector]] = {
    "apsm": partial(Apsm.of_paper, "none"),
    "apsm_l1": partial(Apsm.of_paper, "l1"),
    "apsm_l2": partial(Apsm.of_paper, "l2"),
    "lmmse": Lmmse,
    "lmmse_biased": BiasedLmmse,
    "zf": ZeroForcing,
    "sic": Sic,
    "box": Box,
    "lama": Lama,
    "oamp": Oamp,
    "oamp_df": DivergenceFreeOamp,
    "ep": Ep,
    "kbest": KBest,
    "ml": MaximumLikelihood,
    "sionna_ep": SionnaEp,
    "sionna_kbest": SionnaKBest,
}


def detector(
    name: str, modulation: str | Sequence[str] = "16qam", *, backend: str = "auto", **options: Any
) -> Detector:
    """Return an untrained APSM detector, with the paper's values, or a baseline."""
    build = DETECTORS[one_of("detector", name, DETECTORS)]
    one_of("backend", backend, BACKENDS)
    known = inspect.signature(build).parameters
    if any(x.kind == x.VAR_KEYWORD for x in known.values()):  # it checks the options itself
        return build(modulation, backend=backend, **options)
    for option in options:
        one_of(f"option of {name}", option, known)
    return build(modulation, **options, **{"backend": backend} if "backend" in known else {})


@cache
def algorithms() -> Mapping[str, type[Unfolded]]:
    """Return the classes by `algorithm`: the package's own, and any that the user has imported."""
    others = (f"learned.{module.name}" for module in pkgutil.iter_modules(learned.__path__))
    own = ("apsm.plus", "apsm.soft.detector", "guided.detector", "search.detector", "search.stop")
    for name in (*own, *others):
        importlib.import_module(f"unfold.detectors.{name}")  # which registers its class
    return REGISTERED


def algorithm_class(name: object) -> type[Unfolded]:
    """Return the class of an `algorithm`. A file's text never chooses what is imported."""
    known = algorithms()
    name = spelled(name, known)
    try:
        return known[one_of("algorithm", name, sorted(known))]
    except UnfoldError as error:
        raise UnfoldError(
            f"{error} For one of your own, import its module: imports=[MODULE], or "
            "--imports MODULE."
        ) from None
