"""Hand tensors to a kernel."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.autograd import forward_ad

from unfold.constellation import Constellation
from unfold.errors import UnfoldError, check_memory
from unfold.native import library
from unfold.native.structs import job_of

Fields = Mapping[str, float]
"""Numbers for a job or for its kernel's settings, by name."""


@dataclass(frozen=True)
class Kernel:
    """A detector's compiled form: its `settings`, its layers' `table`, and its other `weights`."""

    name: str
    constellation: Constellation
    settings: Fields = field(default_factory=dict)
    table: Tensor | None = None
    weights: Tensor | None = None

    @property
    def fields(self) -> dict[str, float]:
        """All numbers for the job."""
        return {
            "kernel": library.KERNELS.index(self.name),
            "axes": self.constellation.axes,
            "levels": self.constellation.size,
            "margin": self.constellation.half_distance,
            **self.settings,
        }

    @property
    def _user_bits(self) -> Tensor | None:
        return self.constellation.user_bits()

    def estimate(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        """Return the estimate. `torch.compile` sees one node."""
        return detect(self.fields, y, h, noise_var, self.table, self.weights, None, self._user_bits)

    def llrs(self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor | None) -> Tensor:
        """Return the LLRs. `torch.compile` sees one node."""
        arrays = (y, h, noise_var, self.table, self.weights, prior, self._user_bits)
        return detect(self.fields, *arrays, bits=self.constellation.bits)

    def run(self, y: Tensor, h: Tensor, noise_var: Tensor, **more: Tensor | None) -> Tensor:
        """Return the estimate. `more` names the job's other arrays; those for output are filled."""
        more |= {"table": self.table, "user_bits": self._user_bits}
        return run(self.fields, y, h, noise_var, **more)

    def trace(self, depth: int, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        """Return the estimate after each of `depth` layers, `[depth, B, V, K]`."""
        shape = torch.Size((depth, *y.shape[:2], h.shape[2]))
        check_memory("The iterates", shape.numel() * y.element_size(), "Use a smaller batch.")
        self.run(y, h, noise_var, trace=(iterates := y.new_empty(shape)))
        return iterates


def covers(*inputs: Tensor | None) -> bool:
    """Tell whether a kernel can serve a call: on the CPU, and with no derivative for `inputs`."""
    given = [x for x in inputs if x is not None]
    if not all(x.is_cpu for x in given):
        return False
    if not torch.compiler.is_compiling() and (
        torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    ):
        return False
    return not (torch.is_grad_enabled() and any(x.requires_grad for x in given))


def run(fields: Fields, y: Tensor, h: Tensor, noise_var: Tensor, **more: Tensor | None) -> Tensor:
    """Return the estimate. `more` names the job's other arrays, and those for output are filled."""
    table = more.get("table")
    if (user_bits := more.get("user_bits")) is not None and len(user_bits) != h.shape[2]:
        raise UnfoldError(f"h has {h.shape[2]} users; give a modulation for each.")
    stack = torch.Size() if table is None else table.shape[:-2]
    x = y.new_empty(*stack, *y.shape[:2], h.shape[2])
    arrays = {
        name: array.resolve_conj().resolve_neg().contiguous()
        for name, array in {"y": y, "h": h, "noise_var": noise_var, "x": x, **more}.items()
        if array is not None
    }
    values: dict[str, float] = {name: array.data_ptr() for name, array in arrays.items()}
    values |= zip(("channels", "antennas", "users", "vectors"), (*h.shape, y.shape[1]), strict=True)
    values |= {"threads": torch.get_num_threads(), "is_double": y.dtype == torch.complex128}
    values |= {f"{x}_size": arrays[x].numel() for x in ("table", "network") if x in arrays}
    if table is not None:
        values |= {"layers": table.shape[-2]} | ({"members": stack.numel()} if stack else {})
    library.run(job_of(values | dict(fields)))
    return x


def detect(
    fields: Fields,
    y: Tensor,
    h: Tensor,
    noise_var: Tensor,
    table: Tensor | None = None,
    network: Tensor | None = None,
    prior: Tensor | None = None,
    user_bits: Tensor | None = None,
    *,
    bits: int = 0,
) -> Tensor:
    """Return the estimate, or the LLRs of `bits` bits a symbol. `torch.compile` sees one node."""
    if torch.compiler.is_compiling():
        arguments = (",".join(fields), [float(value) for value in fields.values()], bits)
        arrays = (y, h, noise_var, table, network, prior, user_bits)
        out: Tensor = torch.ops.unfold.detect(*arrays, *arguments)
        return out
    llr = _output(y, h, noise_var, bits) if bits else None
    more = {"table": table, "network": network, "prior": prior, "user_bits": user_bits}
    if llr is None:
        return run(fields, y, h, noise_var, **more)
    run(fields, y, h, noise_var, x=None, llr=llr, **more)
    return llr


def _output(y: Tensor, h: Tensor, noise_var: Tensor, bits: int) -> Tensor:
    shape = (*y.shape[:2], h.shape[2])
    return noise_var.new_empty(*shape, bits) if bits else y.new_empty(shape)


def _as_operator(*arguments: Tensor) -> Tensor:
    *tensors, names, values, bits = arguments
    numbers = (int(value) if float(value).is_integer() else float(value) for value in values)
    return detect(dict(zip(str(names).split(","), numbers, strict=True)), *tensors, bits=int(bits))


_OPERATORS = torch.library.Library("unfold", "DEF")
_OPERATORS.define(
    "detect(Tensor y, Tensor h, Tensor noise_var, Tensor? table, Tensor? network, Tensor? prior,"
    " Tensor? user_bits, str names, float[] values, int bits) -> Tensor"
)
_OPERATORS.impl("detect", _as_operator, "CPU")
_OPERATORS.impl("detect", lambda y, h, noise_var, *rest: _output(y, h, noise_var, rest[-1]), "Meta")
