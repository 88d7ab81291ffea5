"""What a decoder's LLRs say of each real entry."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from unfold.constellation import Constellation

LARGEST_LLR = 30
LEAST_VARIANCE = 1e-4


@dataclass(frozen=True)
class Prior:
    """One vector on each channel: `llr` is `[B, 1, K, bits]`, `logits` `[B, 1, D, levels]`.

    `mean` and `variance`, `[B, 1, D]`, are the Gaussian that stands in for it in linear steps. A
    user's two entries share their mean variance, as in MMSE-PIC (Studer et al., 2011).
    """

    llr: Tensor
    logits: Tensor
    mean: Tensor
    variance: Tensor

    @classmethod
    def of(cls, llr: Tensor, constellation: Constellation) -> Self:
        """Return the prior of independent bits."""
        llr, axes = llr.clamp(-LARGEST_LLR, LARGEST_LLR), constellation.axes
        logits, levels = level_logits(llr, constellation), constellation.levels(llr)
        p = logits.softmax(-1)
        mean = p @ levels
        shared = torch.stack((p @ levels.square() - mean.square()).chunk(axes, -1)).mean(0)
        return cls(llr, logits, mean, torch.cat([shared] * axes, -1).clamp_min(LEAST_VARIANCE))


def level_logits(llr: Tensor, constellation: Constellation) -> Tensor:
    """Turn `[..., K, bits]` LLRs into `[..., D, levels]` logits, zero for the likeliest level."""
    per_entry = constellation.per_entry(llr)[..., None, :]
    for_level = torch.where(constellation.labels(llr.device), per_entry, -per_entry)
    logits = ((for_level - for_level.abs()) / 2).sum(-1)
    invalid_levels = constellation.invalid_levels(llr)
    return logits if invalid_levels is None else logits + invalid_levels
