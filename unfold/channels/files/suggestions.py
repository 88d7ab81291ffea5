"""What to offer when an array has several readings, or none of the expected size."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

from unfold.channels.files.conventions import MMNET_SCRIPT
from unfold.channels.files.layout import Layout
from unfold.channels.files.sizes import Sizes
from unfold.channels.files.stored_array import Variable
from unfold.errors import UnfoldError

MOST_CHOICES = 6
USER_FIRST = ("user", "antenna")


class Unclear(UnfoldError):
    """The user has to choose. Each of `choices` is some overrides, and what they give."""

    def __init__(self, message: str, choices: Sequence[tuple[list[str], str]] = ()) -> None:
        super().__init__(message)
        self.choices = choices


def without_drops(layout: Layout) -> Layout:
    """After a pool of users on the first axis come its subcarriers, and no drops."""
    if layout.axes[0] != "user":
        return layout
    return replace(layout, axes=tuple("sample" if name == "drop" else name for name in layout.axes))


def plausible(variable: Variable, sizes: Sizes) -> Iterator[Layout]:
    """Yield readings whose antennas and users lie side by side, but for axes of length one."""
    tail = () if variable.is_complex else ("complex",)
    shape = variable.shape[: len(variable.shape) - len(tail)]
    matrices = (
        "antenna user",
        "user antenna",
        "antenna user user",
        "user user antenna",
        "antenna antenna user",
        *(f"{x} {'sample ' * n}{y}" for n in (1, 2) for x, y in (USER_FIRST, USER_FIRST[::-1])),
    )
    for matrix, start in itertools.product(map(str.split, matrices), range(len(shape))):
        between = [
            size for name, size in zip(matrix, shape[start:], strict=False) if name == "sample"
        ]
        if (stop := start + len(matrix)) <= len(shape) and set(between) <= {1}:
            axes = ["sample"] * start + matrix + ["sample"] * (len(shape) - stop)
            if len(matrix) < len(shape):
                axes[0 if start else -1] = "drop"
            layout = Layout(variable, (*axes, *tail))
            _, antennas, users = layout.drop_shape
            at_an_end = start == 0 or stop == len(shape) or antennas == sizes.expected[0]
            if (antennas, users) == sizes.expected or (
                len(matrix) - len(between) == 2 and at_an_end and antennas > 1
            ):
                yield without_drops(layout) if users > antennas else layout


def unclear(
    message: str, layouts: list[Layout], sizes: Sizes, known: Sequence[Layout] = ()
) -> Unclear:
    """Return the refusal that offers these layouts, each with its overrides and its size."""
    choices: dict[str, tuple[list[str], str]] = {}
    wanted = sizes.expected[1]
    exact = [each for each in layouts if each.drop_shape[1:] == sizes.expected]
    reversed_ones = [each for each in known if each.tool == MMNET_SCRIPT and each not in layouts]
    for layout in [*layouts, *reversed_ones]:
        _, antennas, users = layout.drop_shape
        axes = layout.axes[::-1] if layout in reversed_ones else layout.axes
        is_pool = users > wanted and (antennas == sizes.expected[0] or bool(sizes.pick))
        if (users > antennas and not is_pool and layout not in exact) or (users == 1 < wanted):
            continue
        keys = [f"data.axes=[{','.join(axes)}]"]
        keys += [f"data.antennas={antennas}"] * (sizes.antennas not in (None, antennas))
        if is_pool:
            keys += [f"data.pick_users={wanted}"] * (not sizes.pick)
        else:
            keys += [f"data.users={users}"] * (sizes.users not in (None, users))
            keys += ["data.pick_users=null"] * (users < (sizes.pick or 0))
        drops = layout.size("drop")
        gives = f"{drops:,} drop{'s' * (drops > 1)} of {antennas} × {wanted if is_pool else users}"
        gives += f" from {users:,} users" * is_pool + f", as {layout.tool}" * bool(layout.tool)
        choices.setdefault(keys[0], (keys, gives))
    shown = list(choices.values())[:MOST_CHOICES]
    texts = (" ".join([f"'{keys[0]}'", *keys[1:]]) + f" ({gives})" for keys, gives in shown)
    return Unclear(f"{message} {' or '.join(texts) or 'none'}.", shown)
