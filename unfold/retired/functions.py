"""Small functions and constants of earlier releases."""

from contextlib import nullcontext
from typing import Any

from torch import Tensor

from unfold.channels.files.layout import USUAL_SIZE, Layout, by_size
from unfold.channels.files.stored_array import Variable
from unfold.constellation import Constellation
from unfold.detectors.apsm.layers import Layers, Variant
from unfold.errors import UnfoldError
from unfold.processes import launch
from unfold.system.inputs import prepared
from unfold.system.problem import Problem

CROWDED = 10  # Plots with more detectors once left some out.
LOOKS = {"backprop": ("#0072B2", "o"), "smoothed": ("#D55E00", "s")}


def checked_inputs(
    y: Tensor, h: Tensor, noise_var: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the inputs as `[B, V, N]`, `[B, N, K]` and `[B]`, in one precision."""
    call = prepared(y, h, noise_var)
    return call.y, call.h, call.noise_var


def inferred_layout(variable: Variable, antennas: int | None, users: int | None) -> Layout:
    """Return the one layout that has `antennas` and `users`, by the sizes alone, or refuse."""
    found = by_size(variable, antennas or USUAL_SIZE[0], users or USUAL_SIZE[1])
    if len(found) != 1:
        raise UnfoldError(
            f"The shape {list(variable.shape)} has {len(found)} readings; name its axes."
        )
    return found[0]


def alphabet(constellation: Constellation) -> dict[str, float]:
    """Return the fields that describe a constellation to a kernel."""
    return {
        "axes": constellation.axes,
        "levels": constellation.size,
        "margin": constellation.half_distance,
    }


def cross_entropy_loss(detector: Any, step: Any, settings: Any) -> Tensor:
    """Return the backprop stage's loss with `loss=bce`."""
    from unfold.training.losses import backprop_loss  # which imports Lightning

    return backprop_loss(detector, step, settings.model_copy(update={"loss": "bce"}))


def run_points(results: Any, snr_db: Any, measure: Any, folder: Any) -> None:
    """Measure the points that `results` lacks. Each is on disk before the next begins."""
    for point in snr_db:
        if all(row["snr_db"] != point for row in results.rows):
            results.rows += measure(point)
            results.write(folder)


def run_folder(name: str, config: Any) -> Any:
    """Return a context in which a run has its folder."""
    from unfold.runs.place import Place

    return Place.of(name, config).claimed(config)


def check_stages(training: Any, settings: Any, detector: Any) -> None:
    """Refuse a stage that cannot run, and change `training` to leave out one that cannot help."""
    from unfold.runs.config import changed
    from unfold.runs.stages import stage_changes

    training |= changed({"training": training}, stage_changes(settings, detector))["training"]


def check_free(config: Any) -> None:
    """Refuse a folder that is in use."""
    from unfold.runs.claim import in_use
    from unfold.runs.place import Place

    if (place := Place.of("train", config)).is_taken():
        raise in_use(place.folder)


def launched_outside() -> bool:
    """Tell whether a launcher runs the same command in several processes."""
    return launch() is not None


def launched_machines() -> dict[str, int]:
    """Return the `devices` on each node and the `num_nodes` that the launcher has started."""
    return started.machines() if (started := launch()) else {"devices": 1, "num_nodes": 1}


def trace(variant: Variant, table: Tensor, y: Tensor, h: Tensor, noise_var: Tensor) -> Any:
    """Yield the complex estimate after each layer of the APSM."""
    return Layers(variant, Problem.of(y, h, noise_var, variant.constellation)).trace(table)


def estimate(variant: Variant, table: Tensor, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
    """Return the complex estimate after its last layer."""
    return Layers(variant, Problem.of(y, h, noise_var, variant.constellation)).estimate(table)


def logits(variant: Variant, table: Tensor, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
    """Return the logits of `belief`."""
    return belief(variant, table, Problem.of(y, h, noise_var, variant.constellation))[1]


def belief(variant: Variant, table: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """Return its real estimate, and the logits of the levels."""
    return Layers(variant, problem).belief(table)


def _of_hydras_job(read: Any) -> Any:
    """In release 0.5, functions read the request from Hydra's global state."""

    def function(*arguments: Any, **named: Any) -> Any:
        from unfold.runs.request import Request

        return read(Request.running(), *arguments, **named)

    return function


overrides = _of_hydras_job(lambda request: request.overrides)
typed_keys = _of_hydras_job(lambda request: request.typed)
given_keys = _of_hydras_job(lambda request: request.given())
sweep_folder = _of_hydras_job(lambda request: request.job_folder)
choice = _of_hydras_job(lambda request, group: request.choices.get(group))
recomposed = _of_hydras_job(lambda request, name, **changes: request.recomposed(**changes))


def check_experiment(kind: Any, config: Any, other_command: str) -> None:
    """Refuse an experiment that was written for the other command."""
    from unfold.runs.overrides import check_keys_of_experiment

    check_keys_of_experiment(kind, config, other_command, choice("experiment"), overrides())


def sweeps_as_units(*_: Any, **__: Any) -> Any:
    """Return a context in which Hydra runs its plain sweep. `launch` runs one that can resume."""
    return nullcontext()
