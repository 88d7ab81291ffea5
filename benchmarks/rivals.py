"""The times of the searches and their rivals, on one thread and UMa drops. Run it when idle."""

from functools import partial

import torch
from timing import Work, batch, seconds

import unfold
from unfold.channels.tr38901 import Tr38901
from unfold.constellation import Constellation
from unfold.detectors.base import Detector
from unfold.evaluation.lineup import lineup
from unfold.native.library import instruction_set

QAM = Constellation("16qam")
CHANNELS = 500
TREES = ["search@0.1", "search", "search@4", "kbest@4", "kbest@8", "kbest@16", "kbest@64"]
CASES = [
    (
        "default",
        Tr38901(),
        14,
        ["ep", "lmmse", "sic", "uma-16qam-fast", "uma-16qam-stop", *TREES, "ml"],
    ),
    ("8 × 4 array", Tr38901(rows=8, columns=4), 18, ["ep", *TREES]),
    ("32 users", Tr38901(users=32, test_drops=300), 24, ["ep", *TREES]),
]


def table(title: str, source: Tr38901, snr_db: float, detectors: dict[str, Detector]) -> None:
    """Print each detector's times, also as ratios to those of EP's decisions."""
    many, single = (batch(source, snr_db, CHANNELS, v)[:3] for v in (16, 1))
    work: dict[str, Work] = {}
    for name, detector in detectors.items():
        work[f"{name} 16"], work[f"{name} 1"] = (
            partial(detector.counted, *x) for x in (many, single)
        )
        if detector.has_llrs(source.users):
            work[f"{name} llr"] = partial(detector.llr, *many)
    times = seconds(work, rounds=7)
    print(f"\n{title}, {snr_db} dB\n")
    print("| Detector | µs, V = 16 | to EP | µs, V = 1 | to EP | LLRs, V = 16, to EP |")
    print("|---|---|---|---|---|---|")
    for name in detectors:
        cells = [f"`{name}`"]
        for vectors in (16, 1):
            time = times[f"{name} {vectors}"]
            cells += [
                f"{1e6 * time / CHANNELS / vectors:.1f}",
                f"{time / times[f'ep {vectors}']:.2f}",
            ]
        cells.append(
            f"{times[f'{name} llr'] / times['ep 16']:.2f}" if f"{name} llr" in times else ""
        )
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(f"apsm-unfold {unfold.__version__}, {instruction_set()}, one thread")
    for title, source, snr_db, names in CASES:
        table(title, source, snr_db, lineup({}, names, QAM.name, "native"))
