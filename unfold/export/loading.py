"""`unfold.load` and `unfold.detector`. Each takes the other's names too."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

from unfold.detectors import catalogue
from unfold.detectors.apsm.continuation import continued
from unfold.detectors.apsm.detector import TUNED
from unfold.detectors.base import Detector
from unfold.detectors.catalogue import DETECTORS
from unfold.detectors.unfolded import Unfolded
from unfold.errors import UnfoldError, one_of
from unfold.export.reading import adapted, build, read_schedule, shipped


def load(
    source: str | os.PathLike[str],
    *,
    backend: str = "auto",
    extra_layers: int = 0,
    tolerance: float | None = None,
    modulation: str | Sequence[str] | None = None,
    effort: float | None = None,
    max_layers: int | None = None,
    paths: int | None = None,
    trainable: bool = False,
    **options: Any,
) -> Unfolded:
    """Return a detector. The `provenance` of a trained one tells how it was trained.

    Args:
        source: a shipped name; a .json, .csv, .npz, .mat or .ckpt file; a run folder; or, if there
            is no such path, a name that `unfold.detector` takes.
        backend: auto, native or torch. The learned rivals are always torch.
        extra_layers: how many to run past the learned ones, with values that converge.
        tolerance: ε of the stopping rule ‖xₙ₊₁ − xₙ‖ ≤ ε, for symbols of unit energy.
        modulation: for `guided`, `soft`, `search` and their kinds, which serve any. For those three
            it may be a list, with one for each user.
        effort: for a search: a factor. Above 1 takes more time for fewer errors, below 1 less.
        max_layers: for a search: the most layers for one vector.
        paths: for `guided` and `kbest`: the number of paths that the search keeps.
        trainable: whether its values and weights are parameters again.
        **options: those of `unfold.detector`, for its names.
    """
    if source in DETECTORS and not Path(source).exists():
        given = {"tolerance": tolerance, "effort": effort, "max_layers": max_layers, "k": paths}
        given["extra_layers"] = extra_layers or None
        options |= {name: x for name, x in given.items() if x is not None}
        options |= {"backend": backend, "trainable": trainable}
        return cast(Unfolded, detector(str(source), modulation, **options))
    if options:
        raise UnfoldError(
            f"{source} is a schedule, which sets {min(options)} itself; leave it out."
        )
    schedule = continued(read_schedule(source), extra_layers)
    made = build(adapted(schedule, modulation, effort, max_layers, paths), backend, tolerance)
    return made.make_trainable(cycles=schedule.cycles) if trainable else made


def detector(name: str, modulation: str | Sequence[str] | None = None, **options: Any) -> Detector:
    """Return an untrained APSM detector, with the paper's values, or a baseline.

    Args:
        name: apsm, apsm_l1, apsm_l2, lmmse, lmmse_biased, zf, sic, box, lama, oamp, oamp_df,
            ep, kbest, ml, sionna_ep or sionna_kbest; or whatever `unfold.load` takes.
        modulation: bpsk, qpsk, 16qam (the default), 64qam or 256qam. For lmmse, sic, ep and kbest
            it may be a list, with one for each user.
        **options: `backend`: auto, native or torch; box, lama, the oamps and Sionna's are always
            torch. `layers` for the iterative detectors (APSM 300, the others 10); `tolerance` for
            the APSM's stopping rule or the box solver; `k` for kbest (64); `budget`, the
            nodes for one vector, for ml (10⁶); `trainable` for the APSM.
    """
    if name not in DETECTORS:
        if not Path(str(name)).expanduser().exists() and not str(name).startswith(TUNED):
            one_of("detector", name, [*DETECTORS, *shipped()])
        return load(name, modulation=modulation, **options)
    trainable = options.pop("trainable", False)
    made: Any = catalogue.detector(name, "16qam" if modulation is None else modulation, **options)
    if trainable and not hasattr(made, "make_trainable"):
        raise UnfoldError(f"{name} has no values to train; leave out trainable.")
    return made.make_trainable() if trainable else made  # type: ignore[no-any-return]
