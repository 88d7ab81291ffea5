"""Block error rates behind Sionna's 5G LDPC decoder.

In each drop, every user sends one interleaved codeword over all of the drop's matrices (its
subcarriers) and `ofdm_symbols` uses of each. The receiver detects and decodes
`outer_iterations` times, and each detection takes what the decoder has learned as its prior.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial

import numpy as np
import torch
from tqdm.auto import tqdm

from unfold.channels.link import Batch, transmit
from unfold.channels.source import ChannelSet, Source
from unfold.detectors.base import NO_PRIOR, Detector
from unfold.errors import UnfoldError
from unfold.evaluation.intervals import Tally
from unfold.evaluation.ldpc import Code, Decoded
from unfold.evaluation.monte_carlo import backend_of, lost_information, point_rng, timed
from unfold.evaluation.results import Row
from unfold.evaluation.settings import Coded, MonteCarlo

CHUNK_VECTORS = 2500


def check_coded(detectors: Mapping[str, Detector], users: int, coded: Coded) -> None:
    """Refuse detectors that cannot serve the link, before any work is done."""
    for name, detector in detectors.items():
        if not detector.has_llrs(users):
            raise UnfoldError(f"{name} gives no LLRs for this system; leave it out of link=coded.")
        if coded.outer_iterations > 1 and not detector.takes_prior:
            raise UnfoldError(f"{name} {NO_PRIOR}, or set coded.outer_iterations=1.")


@torch.no_grad()
def measure_coded(
    detectors: Mapping[str, Detector],
    source: Source,
    channels: ChannelSet,
    settings: MonteCarlo,
    coded: Coded,
    snr_db: float,
) -> list[Row]:
    """Return a row for each detector. All see the same codewords, channels and noise."""
    constellation = next(iter(detectors.values())).constellation
    code = Code(coded, constellation, channels.per_drop)
    per_drop = channels.per_drop * coded.ofdm_symbols
    size = max(1, CHUNK_VECTORS // per_drop)
    blocks = {name: Tally(min(channels.drops, coded.drops), channels.users) for name in detectors}
    lost = defaultdict[str, float](float)
    seconds = {name: np.zeros(coded.outer_iterations) for name in detectors}
    errors = {name: np.zeros(coded.outer_iterations) for name in detectors}
    for chunk, start in enumerate(
        tqdm(range(0, coded.drops, size), desc=f"{snr_db:g} dB", leave=False)
    ):
        rng = point_rng(settings.seed, snr_db, chunk)
        drops = np.arange(start, min(start + size, coded.drops)) % channels.drops
        matrices = channels.read(
            drops.repeat(channels.per_drop), np.tile(np.arange(channels.per_drop), len(drops))
        )
        message = torch.from_numpy(
            rng.integers(2, size=(len(drops), channels.users, code.k))
        ).float()
        bits = code.encode(message)
        sent = transmit(source, matrices, constellation.from_bits(bits), snr_db, rng)
        batch = Batch(*(x.to(settings.device) for x in sent))
        for name, detector in detectors.items():
            if chunk == 0:  # the first call pays for imports
                detector.llr(batch.y[:1, :1], batch.h[:1], batch.noise_var[:1])
            decoded: Decoded | None = None
            for n in range(coded.outer_iterations):
                detect = detector.llr
                if decoded is not None:
                    detect = partial(detect, prior=code.prior(decoded).to(settings.device))
                llr, took = timed(detect, batch)
                decoded = code.decoded(llr, decoded)
                wrong = (decoded.message != message).any(-1).sum(-1, keepdim=True).numpy()
                seconds[name][n] += took
                errors[name][n] += wrong.sum()
            blocks[name].add(drops, wrong)
            lost[name] += lost_information(llr, bits)
    return [
        {
            "detector": name,
            "snr_db": snr_db,
            **tally.summary("bler"),
            "blocks": tally.chances,
            "errors": tally.errors,
            "code_n": code.n,
            "code_k": code.k,
            "seconds_per_vector": float(seconds[name].sum()) / (coded.drops * per_drop),
            "bler_by_pass": (errors[name] / tally.chances).tolist(),
            "seconds_by_pass": (seconds[name].cumsum() / (coded.drops * per_drop)).tolist(),
            "mutual_information": 1 - lost[name] / (tally.chances * code.n),
            "backend": backend_of(detectors[name], settings.device),
        }
        for name, tally in blocks.items()
    ]
