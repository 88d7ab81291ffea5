"""The structs and the enum of job.h for ctypes, read from there so that they stand once."""

import ctypes
import re
from pathlib import Path
from typing import Any

_HEADER = re.sub(r"//.*", "", Path(__file__).with_name("job.h").read_text("utf-8"))


def _declared() -> dict[str, Any]:
    types: dict[str, Any] = {"int64_t": ctypes.c_int64, "double": ctypes.c_double}
    for kind, name, body in re.findall(r"^(struct|union) (\w+) \{(.*?)\};", _HEADER, re.M | re.S):
        members = re.findall(r"(\w+) (\*?)(\w+);", body)
        fields = [(key, ctypes.c_void_p if star else types[of]) for of, star, key in members]
        base = ctypes.Structure if kind == "struct" else ctypes.Union
        types[name] = type(name, (base,), {"_fields_": fields})
    return types


Job = _declared()["Job"]
KERNELS = tuple(re.findall(r"\w+", re.findall(r"enum Kernel \{(.*?)\}", _HEADER, re.S)[0].lower()))
SETTINGS = {
    "apsm": "apsm",
    "search": "search",
    "stop": "search",
    "kbest": "tree",
    "guided": "tree",
    "sphere": "sphere",
}
"""The member of `Settings` that a kernel reads."""

_COMMON = {name for name, _ in Job._fields_}


def job_of(values: dict[str, float]) -> Any:
    """Return a job. What is no field of its own goes to its kernel's settings."""
    job = Job(**{name: value for name, value in values.items() if name in _COMMON})
    if own := values.keys() - _COMMON:
        settings = getattr(job.settings, SETTINGS[KERNELS[job.kernel]])
        for name in own:
            getattr(settings, name)  # ctypes would take an unknown name without a word
            setattr(settings, name, values[name])
    return job
