"""Small functions of earlier releases."""

from torch import Tensor

from unfold.channels.files.layout import USUAL_SIZE, Layout, by_size
from unfold.channels.files.stored_array import Variable
from unfold.constellation import Constellation
from unfold.errors import UnfoldError
from unfold.system.inputs import prepared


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
        "margin": constellation.margin,
    }
