"""The channels on which the soft APSM settles with no inverse. The limits come from a sweep."""

import torch
from torch import Tensor

from unfold.constellation import Constellation

SAMPLE = 32  # channels of a call
MOST_CROWDING = 0.9
MOST_CROWDING_OF_MANY = 1.8  # for 12 users or more, with QPSK or below `HIGH_SNR` with 16-QAM
HIGH_SNR = 160  # of one user after its matched filter


def needs_inverse(h: Tensor, noise_var: Tensor, constellation: Constellation) -> bool:
    """Tell whether the layers may do worse than LMMSE, from a sample of `h`, `[B, N, K]`.

    A user's crowding is the sum of its squared correlations with the others. It counts for more
    among few users, whose interference is far from Gaussian.
    """
    step, users = -(-len(h) // SAMPLE), h.shape[2]
    sample = h.detach()[::step].resolve_conj()
    largest = torch.view_as_real(sample).abs().amax((1, 2, 3))
    sample = sample / largest[:, None, None]
    squares = torch.view_as_real(sample.mH @ sample).square().sum(-1)
    power = squares.diagonal(dim1=1, dim2=2).sqrt()
    others = (squares / (power[:, None] * power[..., None])).nansum(1) - 1
    crowding = others.relu().mean() * (1 + 4 / users)
    snr = (power.mean(1) * largest / noise_var.detach()[::step] * largest).nanmedian()
    forgiving = constellation.size == 2 or (constellation.size == 4 and snr < HIGH_SNR)
    return bool(crowding > (MOST_CROWDING_OF_MANY if users >= 12 and forgiving else MOST_CROWDING))
