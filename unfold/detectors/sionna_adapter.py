"""Use any detector of this package where Sionna expects one of its own."""

import torch
from torch import Tensor, nn

from unfold.detectors.base import Detector
from unfold.errors import UnfoldError, one_of


class SionnaAdapter(nn.Module):
    """Has the call convention of `sionna.phy.mimo.EPDetector`.

    `adapter(y, h, s)` takes `y` as `[..., N]`, `h` as `[..., N, K]` and the noise covariance `s` as
    `[..., N, N]`, with leading axes that broadcast. It whitens the noise, which takes a Cholesky
    factorisation unless every `s` is diagonal.

    | `output` | `hard_out=False`                  | `hard_out=True`                |
    |----------|-----------------------------------|--------------------------------|
    | "bit"    | LLRs, `[..., K, bits]`            | 0. or 1., `[..., K, bits]`     |
    | "symbol" | logits, `[..., K, 2**bits]`       | int32 indices, `[..., K]`      |

    Hard outputs slice the detector's estimate. Symbol logits treat a symbol's bits as independent.
    """

    def __init__(self, detector: Detector, output: str = "bit", hard_out: bool = False) -> None:
        super().__init__()
        if not isinstance(detector, Detector):
            raise UnfoldError(
                f"{detector!r} is no detector; pass unfold.load(…) or unfold.detector(…)."
            )
        self.detector = detector
        self.output = one_of("output", output, ("bit", "symbol"))
        self.hard_out = hard_out

    def forward(self, y: Tensor, h: Tensor, s: Tensor) -> Tensor:
        y, h = _whitened(y, h, s)
        inputs = (y.reshape(-1, y.shape[-1]), h.reshape(-1, *h.shape[-2:]), 1.0)
        constellation = self.detector.constellation
        shifts = torch.arange(constellation.bits - 1, -1, -1, device=y.device)
        if self.hard_out:
            bits = constellation.to_bits(self.detector(*inputs))
            out = (
                bits.to(y.real.dtype)
                if self.output == "bit"
                else (bits.long() << shifts).sum(-1).int()
            )
        else:
            out = self.detector.llr(*inputs)
            if self.output == "symbol":
                labels = torch.arange(2**constellation.bits, device=y.device)[:, None] >> shifts & 1
                out = nn.functional.logsigmoid(out[..., None, :] * (2 * labels - 1)).sum(-1)
        return out.reshape(*y.shape[:-1], *out.shape[1:])


def _whitened(y: Tensor, h: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    shapes = f"y is {list(y.shape)}, h is {list(h.shape)} and s is {list(s.shape)}"
    if y.ndim < 1 or h.shape[-2:-1] != y.shape[-1:] or s.shape[-2:] != y.shape[-1:] * 2:
        raise UnfoldError(f"{shapes}; pass [..., N], [..., N, K] and [..., N, N].")
    try:
        lead = torch.broadcast_shapes(y.shape[:-1], h.shape[:-2], s.shape[:-2])
    except RuntimeError:
        raise UnfoldError(f"{shapes}; give them the same leading axes.") from None
    both = torch.cat([y.expand(*lead, -1)[..., None], h.expand(*lead, -1, -1)], -1)
    variances = s.diagonal(dim1=-2, dim2=-1).real
    if (variances > 0).all() and s.count_nonzero() == variances.numel():
        both = both * variances.rsqrt()[..., None]
    else:
        root, failed = torch.linalg.cholesky_ex(s.to(both.dtype))
        if failed.any():
            raise UnfoldError(
                "The noise covariance s is not positive definite; add thermal noise to it."
            )
        both = torch.linalg.solve_triangular(root, both, upper=False)
    return both[..., 0], both[..., 1:]
