"""The soft APSM beside EP: information on test drops, and time on one thread. Run it when idle."""

import os
import warnings
from functools import partial

import numpy as np
import torch
from decibels import information
from timing import Work, batch, core_peak, seconds

import unfold
from unfold.channels.link import draw_prior
from unfold.channels.rayleigh import Rayleigh
from unfold.channels.source import Source
from unfold.channels.tr38901 import Tr38901
from unfold.constellation import Constellation
from unfold.evaluation.lineup import lineup
from unfold.native.library import instruction_sets

UMA, LARGE = Tr38901(), Rayleigh(antennas=128, users=64)
SYSTEMS: list[tuple[str, Source, str, float]] = [
    *(("default", UMA, "16qam", snr_db) for snr_db in (8, 10, 12)),
    ("QPSK", UMA, "qpsk", 4),
    ("64-QAM", UMA, "64qam", 18),
    ("256-QAM", UMA, "256qam", 24),
    ("iid 64 × 16", Rayleigh(), "16qam", 7),
    ("iid 128 × 64", LARGE, "16qam", 10),
    ("8 × 4 array", Tr38901(rows=8, columns=4), "16qam", 15),
    ("32 users", Tr38901(users=32, test_drops=300), "16qam", 17),
    ("iid 16 × 16", Rayleigh(antennas=16), "16qam", 18),
    ("iid 4 × 4", Rayleigh(antennas=4, users=4), "16qam", 18),
]
NAMES = ["lmmse", "soft-inverse-free", "soft", "ep", "search"]
FLAGS = {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mfma"], "baseline": []}


def information_table() -> None:
    """Print each detector's information. A star marks a warning."""
    print(f"| System | dB | {' | '.join(f'`{name}`' for name in NAMES)} |\n{'|---' * 7}|")
    for title, source, modulation, snr_db in SYSTEMS:
        data, cells = batch(source, snr_db, 48_000 // source.size()[1], 14, "test", modulation), []
        for detector in lineup({}, NAMES, modulation).values():
            with warnings.catch_warnings(record=True, action="always") as said:
                cells.append(f"{information(detector, data):.3f}" + "*" * bool(said))
        print(f"| {title} | {snr_db} | {' | '.join(cells)} |", flush=True)


def multiply_adds(antennas: int, users: int, vectors: int) -> float:
    """Return those of the matrix products and inverses of `soft`, for one vector."""
    channel = 2 * antennas * users**2 + 3 * 4 * users**3
    return (
        channel / vectors
        + 4 * antennas * users
        + (3 * 4 + 6 * unfold.load("soft").layers) * users**2
    )


def time_table() -> None:
    """Print the times of the LLRs, with their ratios to EP's."""
    print(
        "\n| Case | Set | `ep`, µs | `soft` | `soft-inverse-free` | `lmmse` | `soft`, of the peak |"
    )
    print("|---" * 7 + "|")
    detectors = lineup({}, ["ep", "soft", "soft-inverse-free", "lmmse"], "16qam", "native")
    cases = {
        "64 × 16": (batch(UMA, 10, 1000, 14), False),
        "with a prior": (batch(UMA, 10, 1000, 14), True),
        "one vector on a channel": (batch(UMA, 10, 4000, 1), False),
        "128 × 64": (batch(LARGE, 10, 100, 14), False),
    }
    for isa in instruction_sets()[1:] or instruction_sets():
        os.environ["UNFOLD_ISA"], peak = isa, core_peak(FLAGS[isa])
        for title, (data, informed) in cases.items():
            bits = Constellation("16qam").to_bits(data.s)
            prior = draw_prior(bits, np.random.default_rng(0)) if informed else None
            work: dict[str, Work] = {
                name: partial(each.llr, *data[:3], prior=prior) for name, each in detectors.items()
            }
            times = {name: x / data.s[..., 0].numel() for name, x in seconds(work, 11).items()}
            ep, *others = times.values()
            cells = [f"{1e6 * x:.2f} ({x / ep:.2f}×)" for x in others]
            share = (
                multiply_adds(data.h.shape[1], data.h.shape[2], data.y.shape[1])
                / times["soft"]
                / peak
            )
            print(f"| {title} | {isa} | {1e6 * ep:.2f} | {' | '.join(cells)} | {share:.0%} |")


if __name__ == "__main__":
    torch.set_num_threads(1)
    information_table()
    time_table()
