"""An APSM detector as an ONNX model, whose size does not grow with the number of layers.

ONNX has no complex arithmetic, so complex tensors end in an axis of (re, im). The inputs are `y`
`[B, V, N, 2]`, `h` `[B, N, K, 2]` and `noise_var` `[B]`; the output is `x` `[B, V, K, 2]`.
All sizes are free. The graph follows system/problem.py and detectors/apsm/steps.py. That of
the soft APSM (`onnx_soft.py`) also gives `llr` `[B, V, K, bits]`, and may be given a `prior` like
it.
"""

import json
import re

import numpy as np
import torch

from unfold.constellation import Constellation
from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.apsm.layers import COLUMNS, Variant
from unfold.detectors.apsm.soft.detector import ApsmSoft
from unfold.detectors.schedule import Schedule
from unfold.errors import UnfoldError
from unfold.export.document import to_document
from unfold.export.onnx_soft import SoftGraph
from unfold.export.reading import build

PROBLEM = """
    hr = Gather<axis=3>(h, i0)   hi = Gather<axis=3>(h, i1)   minus_hi = Neg(hi)
    yr = Gather<axis=3>(y, i0)   yi = Gather<axis=3>(y, i1)   yy = Concat<axis=2>(yr, yi)
    left = Concat<axis=1>(hr, hi)   right = Concat<axis=1>(minus_hi, hr)
    hh = Concat<axis=2>({columns})
    ht = Transpose<perm=[0, 2, 1]>(hh)   raw_gram = MatMul(ht, hh)   raw_b = MatMul(yy, hh)
    raw_diagonal = ReduceSumSquare(hh, axis1)   raw_energy = ReduceSumSquare(yy, axis2)
    mean_diagonal = ReduceMean(raw_diagonal, axis2)   power = Max(mean_diagonal, tiny)
    gram = Div(raw_gram, power)   b = Div(raw_b, power)   energy = Div(raw_energy, power)
    scaled_diagonal = Div(raw_diagonal, power)   diagonal = Max(scaled_diagonal, eps)
    variance = Unsqueeze(noise_var, axes12)
"""
START = """
    floor = Mul(energy, eight_eps)
    antennas = Shape<start=1, end=2>(h)   n = Cast<to=1>(antennas)
    noise = Mul(n, variance)   unit = Div({unit}, power)
    b_shape = Shape(b)   start = ConstantOfShape(b_shape)   no_best = Add(energy, infinity)
"""
# Gauss-Jordan elimination in its symmetric form, the sweep, which ends at minus the inverse.
INVERSE = """
    size_1 = Shape<start=2>(gram)   size = Squeeze(size_1)   pivots = Range(i0, size, i1)
    pivot_rows = Unsqueeze(pivots, axis1)
    same = Equal(pivots, pivot_rows)   eye = Cast<to=1>(same)
    loads = Mul(diagonal, load)   load_matrix = Mul(eye, loads)   loaded = Add(gram, load_matrix)
    swept = Scan(loaded, pivots, eye) <num_scan_inputs=2, body=sweep (a, k, e) => (a_next) {
        k_1 = Unsqueeze(k, axis0)   row = Gather<axis=1>(a, k_1)   pivot = Gather<axis=2>(row, k_1)
        shifted = Sub(row, e)   column = Transpose<perm=[0, 2, 1]>(shifted)
        ratio = Div(shifted, pivot)   outer = Mul(column, ratio)
        e_column = Unsqueeze(e, axis1)   corner = Mul(e_column, e)   corners = Mul(corner, two)
        reduced = Sub(a, outer)   a_next = Sub(reduced, corners)
    }>
    inverse = Neg(swept)
"""
DIRECTIONS = {
    "identity": "Identity(q)",
    "diagonal": "Div(q, diagonal)",
    "gram": "MatMul(q, inverse)",
}
LAYER = """
    move = Sub(x_n, previous)   push = Mul(gamma, move)   u = Add(x_n, push)
    {slice_u}   d = Sub(u_sliced, u)   minus_tau = Neg(tau)   pull = Clip(d, minus_tau, tau)
    distance = Abs(d)   room = Sub(margin, distance)   width = Mul(taper, margin)
    ramp = Div(room, width)   weight = Clip(ramp, {least_weight}, one)
    v = Mul(pull, weight)   nudge = Mul(beta, v)   z = Add(u, nudge)
    {residual_z}   q = Identity(z_q)   p = {direction}
    level = Mul(rho, unit)   threshold = Max(level, floor)
    excess = Sub(z_residual, threshold)   theta = Relu(excess)
    qp = Mul(q, p)   norm = ReduceSum(qp, axis2)   flat = LessOrEqual(norm, flat_norm)
    divisor = Where(flat, infinity, norm)   ratio_4 = Div(theta, divisor)
    free = Mul(ratio_4, quarter)
    length = Min(free, cap)   stride = Mul(mu, length)   stride_2 = Mul(stride, two)
    step = Mul(stride_2, p)   moved = Sub(z, step)   next = Clip(moved, minus_a_max, a_max)
    kept = Identity(x_n)
"""
SEARCH = """
    {slice_next}   {residual_next}
    lower = Less(next_sliced_residual, least)   examined = Cast<to=9>(examine)
    better = And(lower, examined)
    next_best = Where(better, next, best)   next_least = Where(better, next_sliced_residual, least)
"""
NO_SEARCH = "next_best = Identity(next)   next_least = Identity(least)"
MODEL = """
<ir_version: 8, opset_import: ["" : 18]>
apsm (float[B, V, N, 2] y, float[B, N, K, 2] h, float[B] noise_var) => (float[B, V, K, 2] x) {{
    {problem}
    last, before, out, out_residual = Scan(start, start, start, no_best, {tables})
        <num_scan_inputs={count}, body=layer (x_n, previous, best, least, {values})
        => (next, kept, next_best, next_least) {{ {layer} }}>
    {parts}
    re_4 = Unsqueeze(re, axis3)   im_4 = Unsqueeze(im, axis3)   x = Concat<axis=3>(re_4, im_4)
}}
"""
SOFT_MODEL = """
<ir_version: 8, opset_import: ["" : 18]>
apsm_soft (float[B, V, N, 2] y, float[B, N, K, 2] h, float[B] noise_var,
    float[?, ?, ?, {bits}] prior) => (float[B, V, K, 2] x, float[B, V, K, {bits}] llr) {{ {nodes} }}
"""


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
    detector = build(schedule, "torch")
    if isinstance(detector, ApsmSoft):
        graph, bits = SoftGraph(detector), detector.constellation.bits
        nodes = "\n".join([_problem(detector.constellation), *graph.lines])
        text = SOFT_MODEL.format(bits=bits, nodes=nodes)
        constants = graph.constants | {"prior": np.zeros((1, 1, 1, bits), np.float32)}  # a default
    else:
        assert isinstance(detector, Apsm)
        text, constants = _text(detector.variant), _constants(detector)
    model, used = onnx.parser.parse_model(text), set(re.findall(r"\w+", text))
    for name, value in (_shared_constants() | constants).items():
        if name in used:
            model.graph.initializer.append(onnx.numpy_helper.from_array(value, name))
    onnx.helper.set_model_props(model, {"schedule": json.dumps(to_document(schedule))})
    onnx.checker.check_model(model)
    content: bytes = model.SerializeToString()
    return content


def _problem(constellation: Constellation) -> str:
    return PROBLEM.format(columns="left, right" if constellation.axes == 2 else "left")


def _slice(x: str) -> str:
    return f"""
        {x}_1 = Mul({x}, per_cell)   {x}_2 = Sub({x}_1, half)   {x}_3 = Round({x}_2)
        {x}_4 = Clip({x}_3, low_cell, high_cell)   {x}_5 = Add({x}_4, half)
        {x}_sliced = Mul({x}_5, spacing)"""


def _residual(x: str) -> str:
    return f"""
        {x}_g = MatMul({x}, gram)   {x}_q = Sub({x}_g, b)   {x}_r = Sub({x}_q, b)
        {x}_terms = Mul({x}, {x}_r)   {x}_sum = ReduceSum({x}_terms, axis2)
        {x}_residual = Add(energy, {x}_sum)"""


def _text(variant: Variant) -> str:
    is_complex = variant.constellation.axes == 2
    start = START.format(unit="noise" if variant.rho_unit == "noise" else "one")
    problem = _problem(variant.constellation) + start
    layer = LAYER.format(
        slice_u=_slice("u"),
        residual_z=_residual("z"),
        least_weight="zero" if variant.tapered else "one",
        direction=DIRECTIONS[variant.metric],
    )
    search = SEARCH.format(slice_next=_slice("next"), residual_next=_residual("next_sliced"))
    values = (*COLUMNS, "examine")
    return MODEL.format(
        problem=problem + (INVERSE if variant.metric == "gram" else ""),
        tables=", ".join(f"all_{name}" for name in values),
        count=len(values),
        values=", ".join(values),
        layer=layer + (search if variant.best_every else NO_SEARCH),
        parts="re, im = Split<axis=2, num_outputs=2>(out)"
        if is_complex
        else "re = Identity(out)   im = Identity(start)",
    )


def _constants(detector: Apsm) -> dict[str, np.ndarray]:
    constellation = detector.constellation
    table = detector.layer_table(torch.empty(0)).numpy()
    layer = np.arange(1, len(table) + 1)
    floats = {
        **{f"all_{name}": column for name, column in zip(COLUMNS, table.T, strict=True)},
        "all_examine": (layer % max(detector.variant.best_every, 1) == 0) | (layer == len(table)),
        "a_max": constellation.a_max,
        "minus_a_max": -constellation.a_max,
        "margin": constellation.margin,
        "spacing": 2 * constellation.margin,
        "low_cell": -constellation.size // 2,
        "high_cell": constellation.size // 2 - 1,
        "per_cell": 0.5 / constellation.margin,
        "load": detector.variant.load,
    }
    return {name: np.array(value, np.float32) for name, value in floats.items()}


def _shared_constants() -> dict[str, np.ndarray]:
    info = np.finfo(np.float32)
    floats = {"zero": 0, "quarter": 0.25, "half": 0.5, "one": 1, "two": 2, "infinity": np.inf}
    floats |= {"tiny": float(info.tiny), "eps": float(info.eps)}
    floats |= {"eight_eps": 8 * floats["eps"], "flat_norm": floats["eps"] ** 2 / 4}
    integers = {"i0": 0, "i1": 1, "axes12": [1, 2], **{f"axis{n}": [n] for n in range(4)}}
    return {name: np.array(value, np.float32) for name, value in floats.items()} | {
        name: np.array(value, np.int64) for name, value in integers.items()
    }
