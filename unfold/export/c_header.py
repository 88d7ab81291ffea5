"""A schedule as a C header: its values by name, and the two forms that the C library takes."""

import json
import re
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from unfold.apsm.sequences import LARGEST
from unfold.constellation import Constellation
from unfold.detectors.base import Detector
from unfold.detectors.schedule import Schedule
from unfold.export import c_bytes
from unfold.export.c_bytes import REAL_FIELDS, WHOLE_FIELDS
from unfold.export.document import exported_curve, to_document
from unfold.export.reading import build
from unfold.llr.curve import KNOTS


def write(schedule: Schedule, name: str = "schedule") -> str:
    """Return the header. Of several in one source file, the later ones add only their bytes."""
    detector = build(schedule, "torch")
    constellation = Constellation(schedule.modulation)
    constants = {
        "format_version": to_document(schedule)["format_version"],
        "algorithm": schedule.algorithm,
        "modulation": schedule.modulation,
        **schedule.options,
        "layers": schedule.layers,
        "axes": constellation.axes,
        "levels": constellation.size,
        "margin": constellation.half_distance,
    }
    values = exported_curve(schedule)
    curve = {} if values is None else {"llr_knots": KNOTS, "llr": values}
    arrays = {**schedule.values, **schedule.arrays, **curve}
    # JSON escapes keep the provenance readable, and unable to end the comment or form a trigraph.
    provenance = json.dumps(dict(schedule.provenance), indent=1)
    provenance = re.sub(r"[*?]", lambda match: f"\\u{ord(match[0]):04x}", provenance)
    return "\n".join(
        [
            f"/* A schedule of apsm-unfold. Its provenance:\n{provenance}\n*/",
            "#ifndef UNFOLD_SCHEDULE_H\n#define UNFOLD_SCHEDULE_H\n",
            *(_define(name, value) for name, value in constants.items()),
            *(_array(name, values) for name, values in arrays.items()),
            _for_library(schedule, detector),
            "\n#endif\n",
            *([bytes_only(detector, name)] if c_bytes.kernel_of(detector) else []),
        ]
    )


def bytes_only(detector: Detector, name: str) -> str:
    """Return the array unfold_NAME_bytes, for `unfold_receiver_create`."""
    array = f"unfold_{re.sub(r'[^A-Za-z0-9]', '_', name)}_bytes"
    body = _wrapped(map(str, c_bytes.write(detector)))
    return (
        f"#ifndef {array.upper()}_H\n#define {array.upper()}_H\n"
        f"static const unsigned char {array}[] = {{\n{body}\n}};\n#endif\n"
    )


def _for_library(schedule: Schedule, detector: Detector) -> str:
    """Return the `unfold_schedule` of unfold.h: the kernel's own table and numbers."""
    kernel = c_bytes.kernel_of(detector)
    if kernel is None or kernel.table is None or kernel.weights is None:
        return f"\n#ifdef UNFOLD_H\n#error The C library cannot run {schedule.algorithm}.\n#endif"
    if "paths" in kernel.settings:  # the struct has no place for them, so only the bytes serve
        return ""
    table, network, fields = kernel.table, kernel.weights, c_bytes.fields_of(kernel)
    # C++ takes designators only in the order of the struct, and no number of another kind.
    members = [f"  .{name} = {int(fields.get(name, 0))}," for name in WHOLE_FIELDS]
    members += [f"  .{name} = {float(fields.get(name, 0))!r}," for name in REAL_FIELDS]
    return "\n".join(
        [
            "\n#ifdef UNFOLD_H /* include unfold.h first */",
            _array("exported_table", table.flatten().tolist()),
            _array("exported_network", network.tolist()),
            "\nstatic const unfold_schedule unfold_exported = {",
            *members,
            "  .table = unfold_exported_table,\n  .network = unfold_exported_network,\n};\n#endif",
        ]
    )


def _define(name: str, value: object) -> str:
    """A choice becomes a flag, as UNFOLD_PERTURBATION_L1, and a list or None becomes JSON text."""
    if not isinstance(value, int | float | str):
        return f"#define UNFOLD_{name.upper()}_JSON {json.dumps(json.dumps(value))}"
    if isinstance(value, str):
        return f"#define UNFOLD_{re.sub(r'[^A-Za-z0-9]', '_', f'{name}_{value}').upper()} 1"
    return (
        f"#define UNFOLD_{name.upper()} {int(value) if isinstance(value, int) else _float(value)}"
    )


def _array(name: str, values: Sequence[float]) -> str:
    body = _wrapped(map(_float, values))
    return f"\nstatic const float unfold_{name}[{len(values)}] = {{\n{body}\n}};"


def _wrapped(numbers: Iterable[str]) -> str:
    return textwrap.fill(", ".join(numbers), 96, initial_indent="  ", subsequent_indent="  ")


def _float(value: float) -> str:
    return f"{np.float32(np.clip(value, -LARGEST, LARGEST)):.8e}f"
