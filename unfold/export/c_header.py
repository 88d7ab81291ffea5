"""A schedule as a C header. examples/detector.c is a detector that uses one."""

import json
import re
import textwrap
from collections.abc import Sequence

import numpy as np

from unfold.apsm.sequences import LARGEST
from unfold.constellation import Constellation
from unfold.detectors.apsm.calibration import KNOTS
from unfold.detectors.schedule import Schedule
from unfold.export.document import FORMAT_VERSION


def write(schedule: Schedule) -> str:
    """Return the header."""
    constellation = Constellation(schedule.modulation)
    constants = {
        "format_version": FORMAT_VERSION,
        "algorithm": schedule.algorithm,
        "modulation": schedule.modulation,
        **schedule.options,
        "layers": schedule.layers,
        "axes": constellation.axes,
        "levels": constellation.size,
        "margin": constellation.margin,
    }
    curve = {} if schedule.llr is None else {"llr_knots": KNOTS, "llr": schedule.llr}
    # JSON escapes keep the provenance readable, and unable to end the comment or form a trigraph.
    provenance = json.dumps(dict(schedule.provenance), indent=1)
    provenance = re.sub(r"[*?]", lambda match: f"\\u{ord(match[0]):04x}", provenance)
    return "\n".join(
        [
            f"/* A schedule of apsm-unfold. Its provenance:\n{provenance}\n*/",
            "#ifndef UNFOLD_SCHEDULE_H\n#define UNFOLD_SCHEDULE_H\n",
            *(_define(name, value) for name, value in constants.items()),
            *(_array(name, values) for name, values in {**schedule.values, **curve}.items()),
            "\n#endif\n",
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
