"""Decide how an array is read. A transposition is never guessed."""

from collections.abc import Sequence
from dataclasses import replace

from unfold.channels.files.conventions import DEEPMIMO, QUADRIGA, conventional
from unfold.channels.files.layout import MMNET, Layout, by_size, named_layout
from unfold.channels.files.similarity import alike_users
from unfold.channels.files.sizes import Sizes
from unfold.channels.files.stored_array import Variable, reversed_axes
from unfold.channels.files.suggestions import plausible, unclear, without_drops
from unfold.errors import UnfoldError

REVERSED = "data.axes reversed, since only that fits the sizes"
MANY_USERS = 1000  # a first axis this long could be a ray tracer's users


def reading(
    name: str, variable: Variable, axes: Sequence[str] | None, sizes: Sizes, files: int = 1
) -> Layout:
    """Return the layout that `axes` names, or the one that sizes and conventions leave."""
    if axes:
        return _named(name, variable, axes, sizes)
    if not variable.is_complex and variable.shape[-1:] != (2,):
        raise UnfoldError(
            "The array is real and does not end in an axis of two; "
            "add data.axes, with one named complex."
        )
    known = list(conventional(name, variable, files))
    plain = by_size(variable, *sizes.expected) if not sizes.pick else _pools(variable, sizes)
    if found := _by_convention(known, plain, sizes):
        return found
    rivals = [each for each in known if _rivals(each, plain, sizes)]
    if variable.writer == "octave_hdf5" and len(plain) > 1:  # as h5py shows it, drops come first
        plain = min(plain, by_size(reversed_axes(variable), *sizes.expected), key=len) or plain
    if len(plain) == 1 and not rivals:
        return replace(plain[0], doubt=_doubt(plain[0], known))
    if len(plain) == 1 and not alike_users(plain[0].sample(16)):  # nothing speaks for the rival
        axes = ",".join(rivals[0].axes)
        doubt = f"{rivals[0].tool} has this shape too, for 'data.axes=[{axes}]'"
        return replace(plain[0], doubt=doubt)
    shape, (antennas, users) = list(variable.shape), sizes.expected
    if plain:
        raise unclear(f"The shape {shape} has several readings; add", [*rivals, *plain], sizes)
    others = [each for each in [*known, *plausible(variable, sizes)] if each.variable is variable]
    raise unclear(
        f"No axes of the shape {shape} have {antennas} antennas and {users} users; "
        "set data.antennas and data.users, or name the axes in data.axes. Plausible:",
        sorted(
            others, key=lambda x: (x.drop_shape[1:] != sizes.expected, x.drop_shape[1] != antennas)
        ),
        sizes,
        known,
    )


def _named(name: str, variable: Variable, axes: Sequence[str], sizes: Sizes) -> Layout:
    """Names win. HDF5 that may have come from MATLAB is reversed only if nothing else fits."""
    layout = named_layout(variable, axes)
    reversible = variable.writer == "octave_hdf5" and not variable.cells
    if not sizes.favour(layout) and (reversible or (variable.plain_hdf5 and layout.axes == MMNET)):
        other = replace(layout, variable=reversed_axes(layout.variable), tool=REVERSED)
        layout = other if sizes.favour(other) else layout
    if not sizes.allow(layout):
        _, antennas, users = layout.drop_shape
        pool = users > sizes.expected[1] and sizes.antennas in (None, antennas)
        remedy = f", or add data.pick_users={sizes.users} to draw from them" if pool else ""
        raise UnfoldError(
            f"[{layout}] contradicts data.antennas, data.users or data.pick_users; "
            f"correct them or data.axes{remedy}."
        )
    return layout


def _by_convention(known: list[Layout], plain: list[Layout], sizes: Sizes) -> Layout | None:
    antennas, users = sizes.expected
    for layout in known:  # one that gives the expected size
        if layout.tool == DEEPMIMO or sizes.pick or layout.drop_shape[1:] != (antennas, users):
            continue
        if not layout.tool.startswith(QUADRIGA):
            return layout
        if len(plain) == 1:
            return replace(plain[0], tool=layout.tool)
        if antennas != users and "subcarrier" in layout.axes:
            return layout
    return next((layout for layout in known if _is_clear(layout, plain, sizes)), None)


def _is_clear(layout: Layout, plain: list[Layout], sizes: Sizes) -> bool:
    """Tell whether a convention is sure enough to give a size that was not expected."""
    has_antennas = sizes.allow(layout) and layout.drop_shape[1] == sizes.expected[0]
    if layout.tool.startswith(QUADRIGA):
        return has_antennas and bool(sizes.pick) and layout.axes[1:3] == ("user", "subcarrier")
    if layout.tool == DEEPMIMO:
        marked = layout.variable.cells or (sizes.pick and layout.variable.shape[1] == 1)
        return bool(marked) and sizes.favour(layout) and (has_antennas or not plain)
    uplink = "downlink" not in layout.tool
    return (has_antennas and uplink) or (not plain and sizes.favour(layout))


def _rivals(layout: Layout, plain: list[Layout], sizes: Sizes) -> bool:
    """Tell whether a tool has its antennas where they are expected, and its users elsewhere."""
    if not plain or layout.drop_shape[1] != sizes.expected[0]:
        return False
    if any(
        x.drop_shape[1:] == layout.drop_shape[1:] and x.variable is layout.variable for x in plain
    ):
        return False
    # By its shape alone, DeepMIMO's could be any array of four axes.
    if layout.tool == DEEPMIMO and not layout.variable.cells:
        return alike_users(plain[0].sample(16))
    if layout.tool.startswith(QUADRIGA):
        usable = 1 < layout.drop_shape[2] <= layout.drop_shape[1]
        return layout.axes[0] == "antenna" and usable and not sizes.users
    return layout.drop_shape[2] > 1


def _doubt(layout: Layout, known: list[Layout]) -> str:
    """Return why the axis with the expected number of users may be something else."""
    lengths = zip(layout.axes, layout.variable.shape, strict=True)
    named = [name for name, size in lengths if size > 1 or name == "user"]
    if alike_users(layout.sample(16)):
        return "its neighbouring users are almost the same, as subcarriers would be"
    if "antenna" in named and abs(named.index("antenna") - named.index("user")) > 1:
        return "its users do not lie beside its antennas"
    at = layout.axes.index("antenna")
    deep = [each for each in known if each.tool == DEEPMIMO and each.axes.index("antenna") == at]
    if deep and layout.variable.shape[1] == 1 and layout.axes[3] == "user":
        axes = ",".join(deep[0].axes)
        return f"DeepMIMO has this shape too, for 'data.axes=[{axes}]' and data.pick_users"
    return ""


def _pools(variable: Variable, sizes: Sizes) -> list[Layout]:
    antennas, pick = sizes.expected[0], sizes.pick or 0
    pools = [users for users in sorted(set(variable.shape)) if users >= pick]
    sized = [x for users in pools for x in by_size(variable, antennas, users) if sizes.allow(x)]
    found = [x for x in sized if abs(x.axes.index("antenna") - x.axes.index("user")) == 1]
    by_drop = [x for x in found if x.axes[0] == "drop"]
    usual = [x for x in by_drop if x.axes.index("user") > x.axes.index("antenna")]
    if len(usual) == 1 and variable.shape[0] < MANY_USERS and not alike_users(usual[0].sample(16)):
        return usual
    return list({(each := without_drops(one)).axes: each for one in found}.values())
