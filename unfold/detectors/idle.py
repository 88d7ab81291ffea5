"""Detect without the idle users, whose columns are zero. The kernels do so by themselves."""

import copy
from typing import Any

import torch
from torch import Tensor

from unfold.mixed_constellation import MixedConstellation, constellation_of
from unfold.system.whitening import is_eager_cpu


def may_be_idle(h: Tensor) -> bool:
    """Tell whether the first antenna misses a user on any of the channels, `[B, N, K]`."""
    plain = is_eager_cpu(h) and not torch._C._are_functorch_transforms_active()
    return plain and not h[:, 0].all()


def on_active_users(
    detector: Any, method: str, y: Tensor, h: Tensor, noise_var: Tensor, *prior: Tensor
) -> Tensor:
    """Return what a method gives the active users, `[B, V, K, ...]`, with zeros for the others."""
    constellation = detector.constellation
    mixed = isinstance(constellation, MixedConstellation)
    active = (h != 0).any(1)
    active |= ~active.any(1, keepdim=True)  # a channel with no user at all stays as it is
    order = active.byte().argsort(dim=1, descending=True, stable=True)

    # Channels go together if they have as many users, and the same modulations.
    groups = (active if mixed else active.sum(1)).unique(dim=0, return_inverse=True)[1]
    shape = (*y.shape[:2], h.shape[2])
    out = y.new_zeros(*shape, 1)
    out = out if method == "estimate" else noise_var.new_zeros(*shape, constellation.bits)
    for group in groups.unique():
        at = (groups == group).nonzero()[:, 0]
        users, own = order[at, : int(active[at[0]].sum())], copy.copy(detector)
        if mixed:
            names = constellation.names(h.shape[2])
            own.constellation = constellation_of([names[k] for k in users[0]])
        columns, bits = h[at].take_along_dim(users[:, None], 2), own.constellation.bits
        known = (x[at].take_along_dim(users[:, None, :, None], 2)[..., :bits] for x in prior)
        part = getattr(own, method)(y[at], columns, noise_var[at], *known).to(out)
        part = part.reshape(len(at), y.shape[1], users.shape[1], -1)
        out[at] = 0 * part[:, :, :1, :1].detach()  # NaN, for a vector that is not finite
        out[at[:, None], :, users, : part.shape[-1]] = part.transpose(1, 2)
    return out[..., 0] if method == "estimate" else out
