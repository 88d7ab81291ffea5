"""A schedule as NumPy's NPZ or MATLAB's MAT: a variable for each field, the provenance as JSON."""

import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from unfold.detectors.catalogue import algorithm_class
from unfold.detectors.schedule import Schedule
from unfold.errors import UnfoldError
from unfold.export.document import exported_curve, to_document
from unfold.export.options import flat_options
from unfold.export.text import parse_json
from unfold.llr.curve import CAUTIOUS

# After a plain `load`, the short names hide functions of MATLAB and Octave. `beta` and `gamma` are
# written as well, for scripts that read them. `load` is not, since it would hide `load` itself.
MATLAB_NAMES = {"load": "metric_load", "beta": "beta_n", "gamma": "gamma_n"}
MAT_VERSION = 3  # the first with both sets of names


def write_npz(schedule: Schedule) -> bytes:
    """Return the archive. It holds no pickle."""
    out = io.BytesIO()
    np.savez(out, **_variables(schedule))
    return out.getvalue()


def write_mat(schedule: Schedule) -> bytes:
    """Return the MATLAB v5 file."""
    from scipy.io import savemat

    out = io.BytesIO()
    variables = _variables(schedule)
    variables["format_version"] = max(MAT_VERSION, variables["format_version"])
    variables |= {new: variables[old] for old, new in MATLAB_NAMES.items() if old in variables}
    variables.pop("load", None)
    if (curve := exported_curve(schedule)) is not None:
        variables["llr"] = curve
    savemat(out, variables)
    return out.getvalue()


def read_npz(content: bytes) -> dict[str, Any]:
    """Return the fields of an archive."""
    with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as archive:
        return _fields(archive)


def read_mat(content: bytes) -> dict[str, Any]:
    """Return the fields of a MATLAB v5 file."""
    from scipy.io import loadmat

    variables = loadmat(io.BytesIO(content))
    for old, new in MATLAB_NAMES.items():
        if new in variables:
            value = variables.pop(new)
            if not np.array_equal(variables.setdefault(old, value).ravel(), value.ravel()):
                raise UnfoldError(f"{old} and {new} differ; make them equal, or remove one.")
    fields = _fields(variables)
    if fields.get("llr") == list(CAUTIOUS):  # it stands there for other programs
        del fields["llr"]
    return fields


def _variables(schedule: Schedule) -> dict[str, Any]:
    arrays = {name: np.array(values, float) for name, values in schedule.values.items()}
    arrays |= flat_options(schedule.options, arrays=True)
    return to_document(schedule) | arrays | {"provenance": json.dumps(dict(schedule.provenance))}


def _fields(variables: Mapping[str, Any]) -> dict[str, Any]:
    lists = {
        name: variables[name].ravel().tolist() for name in variables if not name.startswith("__")
    }
    model = algorithm_class(lists.get("algorithm", [None])[0])
    sequences = (*model.domains, *model.array_names)
    fields = {
        name: x[0] if len(x) == 1 and name not in sequences else x for name, x in lists.items()
    }
    return fields | {"provenance": parse_json(fields.get("provenance", "{}"))}
