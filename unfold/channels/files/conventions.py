"""The orders of axes that common tools write."""

from collections.abc import Iterator

from unfold.channels.files.layout import MMNET, Layout
from unfold.channels.files.stored_array import Variable, reversed_axes

SIONNA = "Sionna's OFDM channel"
TOOLBOX = "MATLAB's 5G Toolbox"
DEEPMIMO = "DeepMIMO"
QUADRIGA = "QuaDRiGa's frequency response"
MMNET_SCRIPT = "MMNet's QuaDRiGa script"


def as_mmnet(name: str, variable: Variable) -> Variable | None:
    """Return the array in MATLAB's order if it is in the layout of MMNet's QuaDRiGa script."""
    if name != "H_r+H_i" or len(variable.shape) != 5:
        return None
    return reversed_axes(variable) if variable.plain_hdf5 else variable


def conventional(name: str, variable: Variable, files: int) -> Iterator[Layout]:
    """Yield the layout of each tool that could have written a variable, the likeliest first."""
    tail = () if variable.is_complex else ("complex",)
    shape = variable.shape[: len(variable.shape) - len(tail)]

    def layout(tool: str, axes: str) -> Layout:
        return Layout(variable, (*axes.split(), *tail), tool, in_file_order=True)

    if mmnet := as_mmnet(name, variable):
        yield Layout(mmnet, MMNET, MMNET_SCRIPT)
    # Batch, receiver, its antenna, transmitter, its antenna, symbol, subcarrier.
    if len(shape) == 7:
        yield layout(SIONNA, "drop sample antenna user user time subcarrier")
        yield layout(SIONNA, "drop antenna antenna user user time subcarrier")
        yield layout(
            f"{SIONNA}, a downlink read as its uplink",
            "drop user user sample antenna time subcarrier",
        )
    if variable.cells:
        # station{}.user{}.channel: its antenna, which version 1 lacks; the station's; subcarrier.
        if name.endswith("user.channel"):
            inner = ["user", "antenna", "subcarrier"][: len(shape) - variable.cells]
            if len(shape) - variable.cells == 2 and shape[-2] > 4:
                inner = ["antenna", "subcarrier"]
            outer = ["sample"] * (variable.cells - 1) + ["user"]
            if len(outer + inner) == len(shape):
                yield layout(DEEPMIMO, " ".join(outer + inner))
        return
    if len(shape) in (4, 5) and shape[0] % 12 == 0 and (shape[1] == 12 or shape[1] % 14 == 0):
        if len(shape) == 5 and variable.writer:  # slots, side by side
            yield layout(TOOLBOX, "subcarrier time antenna user drop")
        elif len(shape) == 4:  # one slot has no drops, so alone it is split along the band
            first = "subcarrier" if files > 1 and variable.writer else "drop"
            yield layout(TOOLBOX, f"{first} time antenna user")
    # The receiver's antenna, the transmitter's, carrier, snapshot.
    if len(shape) in (3, 4) and variable.writer:
        tool = QUADRIGA if len(shape) == 4 else f"{QUADRIGA}, or a stack of matrices"
        for matrix in ("antenna user", "user antenna"):
            yield layout(tool, f"{matrix} {'subcarrier drop' if len(shape) == 4 else 'drop'}")
    if len(shape) == 4 and shape[1] <= 4:
        yield layout(DEEPMIMO, "user user antenna subcarrier")
