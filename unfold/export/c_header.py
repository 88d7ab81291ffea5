"""A schedule as a C header. The C library takes its `unfold_exported`."""

import json
import re
import textwrap
from collections.abc import Sequence

import numpy as np
import torch

from unfold.apsm.sequences import LARGEST
from unfold.constellation import Constellation
from unfold.detectors.schedule import Schedule
from unfold.export.document import exported_curve, to_document
from unfold.export.reading import build
from unfold.llr.curve import KNOTS
from unfold.llr.stage import ALL_WEIGHTS

WHOLE_FIELDS = (  # of `unfold_schedule`, in its order
    *("version", "kernel", "axes", "levels", "layers", "rho_in_noise", "inertial", "tapered"),
    *("metric", "best_every", "restarts", "depth", "least_depth"),
)
REAL_FIELDS = ("margin", "load", "tolerance", "gate", "offset", "slope", "tail")


def write(schedule: Schedule) -> str:
    """Return the header."""
    constellation = Constellation(schedule.modulation)
    constants = {
        "format_version": to_document(schedule)["format_version"],
        "algorithm": schedule.algorithm,
        "modulation": schedule.modulation,
        **schedule.options,
        "layers": schedule.layers,
        "axes": constellation.axes,
        "levels": constellation.size,
        "margin": constellation.margin,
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
            _for_library(schedule),
            "\n#endif\n",
        ]
    )


def _for_library(schedule: Schedule) -> str:
    """Return the `unfold_schedule` of unfold.h: the kernel's own table and numbers."""
    like = torch.empty(0, dtype=torch.float64)
    kernel = build(schedule, "torch").native_kernel(like, for_llrs=True)
    if kernel is None or kernel.table is None or kernel.weights is None:
        return f"\n#ifdef UNFOLD_H\n#error The C library cannot run {schedule.algorithm}.\n#endif"
    table, network = kernel.table, kernel.weights
    fields = {
        "version": 2 if len(network) == ALL_WEIGHTS else 1,
        "layers": len(table),
        **kernel.fields,
    }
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


def _define(name: str, value: str | float) -> str:
    """A choice becomes a flag for the preprocessor: UNFOLD_PERTURBATION_L1."""
    if isinstance(value, str):
        return f"#define UNFOLD_{re.sub(r'[^A-Za-z0-9]', '_', f'{name}_{value}').upper()} 1"
    return (
        f"#define UNFOLD_{name.upper()} {int(value) if isinstance(value, int) else _float(value)}"
    )


def _array(name: str, values: Sequence[float]) -> str:
    body = textwrap.fill(
        ", ".join(map(_float, values)), 96, initial_indent="  ", subsequent_indent="  "
    )
    return f"\nstatic const float unfold_{name}[{len(values)}] = {{\n{body}\n}};"


def _float(value: float) -> str:
    return f"{np.float32(np.clip(value, -LARGEST, LARGEST)):.8e}f"
