"""An APSM detector as an ONNX model.

ONNX has no complex arithmetic, so complex tensors end in an axis of (re, im). The inputs are `y`
`[B, V, N, 2]`, `h` `[B, N, K, 2]` and `noise_var` `[B]`; the output is `x` `[B, V, K, 2]`.
All sizes are free. The soft APSM also gives `llr` `[B, V, K, bits]`, and may be given a `prior`.
"""

import json
import re
from typing import Any

import numpy as np

from unfold.detectors.schedule import Schedule
from unfold.errors import UnfoldError
from unfold.export import c_bytes
from unfold.export.document import to_document
from unfold.export.onnx_apsm import ApsmGraph
from unfold.export.onnx_problem import EPS, TINY
from unfold.export.onnx_soft import SoftGraph
from unfold.export.reading import build

MODEL = """<ir_version: 8, opset_import: ["" : 18]>
{name} (float[B, V, N, 2] y, float[B, N, K, 2] h, float[B] noise_var{prior})
    => (float[B, V, K, 2] x{llr}) {{ {nodes} }}"""
RELEASED = {  # the constants that every model of release 0.4 named
    "zero": 0,
    "quarter": 0.25,
    "half": 0.5,
    "one": 1,
    "two": 2,
    "infinity": np.inf,
    "tiny": TINY,
    "eps": EPS,
    "eight_eps": 8 * EPS,
    "flat_norm": EPS**2 / 4,
    "i0": np.array(0),
    "i1": np.array(1),
    "axes12": np.array([1, 2]),
    **{f"axis{n}": np.array([n]) for n in range(4)},
}


def write(schedule: Schedule) -> bytes:
    """Return the serialised model."""
    if schedule.algorithm not in ("apsm", "apsm_plus", "apsm_soft"):
        in_c = c_bytes.kernel_of(build(schedule, "torch")) is not None
        raise UnfoldError(
            f"ONNX export covers apsm, apsm_plus and apsm_soft, not {schedule.algorithm}; "
            f"export {'a .h file for the C library, or ' * in_c}a .json file."
        )
    try:
        import onnx.parser
    except ImportError:
        raise UnfoldError("ONNX export needs the onnx package: pip install onnx") from None
    detector: Any = build(schedule, "torch")
    soft, bits = schedule.algorithm == "apsm_soft", detector.constellation.bits
    graph = SoftGraph(detector) if soft else ApsmGraph(detector)
    more = {
        "prior": f", float[?, ?, ?, {bits}] prior" * soft,
        "llr": f", float[B, V, K, {bits}] llr" * soft,
    }
    for name, value in RELEASED.items():
        graph.named(name, value)
    # ONNX Runtime warns of a constant that no node reads, so each such one gets an idle node.
    constants, read = graph.constants | graph.names, set(re.findall(r"\w+", " ".join(graph.lines)))
    graph.lines += [f"kept_{name} = Identity({name})" for name in constants if name not in read]
    text = MODEL.format(name="apsm_soft" if soft else "apsm", nodes="\n".join(graph.lines), **more)
    model = onnx.parser.parse_model(text)
    for name, value in constants.items():
        model.graph.initializer.append(onnx.numpy_helper.from_array(value, name))
    onnx.helper.set_model_props(model, {"schedule": json.dumps(to_document(schedule))})
    onnx.checker.check_model(model)
    content: bytes = model.SerializeToString()
    return content
