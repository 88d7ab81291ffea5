"""An APSM detector as an ONNX model.

ONNX has no complex arithmetic, so complex tensors end in an axis of (re, im). The inputs are `y`
`[B, V, N, 2]`, `h` `[B, N, K, 2]` and `noise_var` `[B]`; the output is `x` `[B, V, K, 2]`.
All sizes are free. The soft APSM also gives `llr` `[B, V, K, bits]`, and may be given a `prior`.
"""

import json
from typing import Any

from unfold.detectors.schedule import Schedule
from unfold.errors import UnfoldError
from unfold.export.document import to_document
from unfold.export.onnx_apsm import ApsmGraph
from unfold.export.onnx_soft import SoftGraph
from unfold.export.reading import build

MODEL = """<ir_version: 8, opset_import: ["" : 18]>
{name} (float[B, V, N, 2] y, float[B, N, K, 2] h, float[B] noise_var{prior})
    => (float[B, V, K, 2] x{llr}) {{ {nodes} }}"""


def write(schedule: Schedule) -> bytes:
    """Return the serialised model."""
    if schedule.algorithm not in ("apsm", "apsm_plus", "apsm_soft"):
        raise UnfoldError(
            f"ONNX export covers apsm, apsm_plus and apsm_soft, not {schedule.algorithm}; "
            "export a .h file for the C library, or a .json file."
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
    text = MODEL.format(name="apsm_soft" if soft else "apsm", nodes="\n".join(graph.lines), **more)
    model = onnx.parser.parse_model(text)
    for name, value in graph.constants.items():
        model.graph.initializer.append(onnx.numpy_helper.from_array(value, name))
    onnx.helper.set_model_props(model, {"schedule": json.dumps(to_document(schedule))})
    onnx.checker.check_model(model)
    content: bytes = model.SerializeToString()
    return content
