"""The C library on a receiver's slots, as ratios from one run. Run it when the machine is idle."""

import math
import statistics
import subprocess
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from c_slots import Receiver, laid_out, slot_of
from timing import batch
from torch import Tensor

from unfold.channels.rayleigh import Rayleigh
from unfold.evaluation.lineup import lineup
from unfold.export import c_bytes

ROOT = Path(__file__).parent.parent
ANTENNAS, USERS = 64, 16
Work = Callable[[], object]


def receiver(name: str, **limits: int) -> Receiver:
    """Return a receiver for a shipped schedule or a baseline."""
    schedule = c_bytes.write(lineup({}, [name], "16qam")[name])
    return Receiver(ROOT / "build/lib/libunfold.so", schedule, ANTENNAS, USERS, **limits)


def milliseconds(rivals: Mapping[str, Work], rounds: int) -> dict[str, list[float]]:
    """Return the time of each call. The rivals take turns."""
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds + 1):
        for name, work in rivals.items():
            start = time.perf_counter()
            work()
            times[name].append(1e3 * (time.perf_counter() - start))
    return {name: each[1:] for name, each in times.items()}


def medians(rivals: Mapping[str, Work], rounds: int) -> dict[str, float]:
    """Return the median times."""
    return {name: statistics.median(x) for name, x in milliseconds(rivals, rounds).items()}


def call(on: Receiver, *arrays: Tensor, bits: Tensor | None = None, **fields: Any) -> Any:
    """Return a call with int8 LLRs, which keeps its arrays alive."""
    slot = slot_of(*arrays, **fields)
    slot.format.scale, slot.bits = 4, None if bits is None else bits.data_ptr()
    work: Any = partial(on, slot)
    work.arrays, work.slot = (*arrays, bits), slot
    return work


def arrays(
    channels: int, group: int, symbols: int, modulation: Any = "16qam", snr_db: float = 11
) -> list[Tensor]:
    """Return y, h, the noise and room for LLRs, in the kernel's own layout, on iid channels."""
    y, h, noise_var, _ = batch(Rayleigh(), snr_db, channels, group * symbols, "test", modulation)
    y = torch.view_as_real(y).view(-1, symbols, ANTENNAS, 2)
    llr = torch.zeros(*y.shape[:2], USERS, 4 if modulation == "16qam" else 8, dtype=torch.int8)
    return [y, torch.view_as_real(h), noise_var, llr]


def slot_table() -> None:
    """Print the times of the slot of examples/receiver.c."""
    y, h, noise_var, llr = plain = arrays(273 * 12, 1, 14)
    srsran = (
        laid_out(y.bfloat16(), (2, 1, 0)),
        laid_out(h.bfloat16(), (2, 1, 0)),
        noise_var.mean().repeat(ANTENNAS).expand(len(h), -1),
        laid_out(llr, (2, 1, 0)),
    )
    keeping = receiver("soft", kept_channels=len(h))
    work = {
        "`soft`, float": call(receiver("soft"), *plain),
        "`soft`, bfloat16 in srsRAN's layout": call(receiver("soft"), *srsran),
        "`soft`, float, with `keep`": call(keeping, *plain, keep=1),
        "`soft`, on the kept channels": call(keeping, *plain),
        **{f"`{name}`, float": call(receiver(name), *plain) for name in ("search", "ep", "lmmse")},
    }
    work["`soft`, on the kept channels"].slot.h.data = None
    times = medians(work, 31)
    print("| A slot of 273 resource blocks | ms | Of the first |\n|---|---|---|")
    for name, ms in times.items():
        print(f"| {name} | {ms:.1f} | {ms / next(iter(times.values())):.2f} |")


def frame_table() -> None:
    """Print the times of Agora's frame, on one thread and shared between two."""
    y, h, noise_var, llr = arrays(75, 16, 13)
    y, llr = laid_out(y, (1, 0, 2)), laid_out(llr, (1, 2, 0))
    print(
        "\n| Agora's frame | Median, ms | 99%, ms | Cores for 1 ms | Two threads |\n"
        + "|---" * 5
        + "|"
    )

    def part(on: Receiver, first: int, count: int) -> Work:
        band, channels = slice(16 * first, 16 * (first + count)), slice(first, first + count)
        given = y[band], h[channels], noise_var[channels], llr[band]
        work: Work = call(on, *given, subcarriers_per_channel=16)
        return work

    with ThreadPoolExecutor(1) as helper:
        for name in ("soft", "soft-fast", "lmmse"):
            pair = receiver(name), receiver(name)
            own, other = ([part(on, first, 3) for first in range(0, 75, 3)] for on in pair)
            both: Work = partial(shared, helper, own, other)
            work = {"one": part(pair[0], 0, 75), "two": both}
            one, two = milliseconds(work, 500).values()
            median, worst = np.percentile(one, [50, 99])
            cores, gain = f"{math.ceil(median)}; {math.ceil(worst)}", median / np.median(two)
            print(f"| `{name}` | {median:.1f} | {worst:.1f} | {cores} | {gain:.2f}× |")


def shared(helper: ThreadPoolExecutor, own: list[Work], other: list[Work]) -> None:
    """Let two threads, each with its own receiver, take the next part of the band until the end."""
    numbers = iter(range(len(own)))

    def take(parts: list[Work]) -> None:
        for number in numbers:
            parts[number]()

    helping = helper.submit(take, other)
    take(own)
    helping.result()


def mixed_table() -> None:
    """Print the time with four modulations over that with 256-QAM alone, at the same SNR."""
    bits = torch.tensor([2, 4, 6, 8] * 4, dtype=torch.uint8)
    mixed = arrays(300, 1, 14, ["qpsk", "16qam", "64qam", "256qam"] * 4, 22)
    alone = arrays(300, 1, 14, "256qam", 22)
    print("\n| QPSK to 256-QAM, over 256-QAM | Time |\n|---|---|")
    for name in ("soft", "search", "lmmse", "sic", "ep", "kbest"):
        on = receiver(name)
        work = {"mixed": call(on, *mixed, bits=bits), "alone": call(on, *alone, bits=bits * 0 + 8)}
        times = medians(work, 15)
        print(f"| `{name}` | {times['mixed'] / times['alone']:.2f} |")


def prepare(*others: Path) -> None:
    """Build the C library here and in other checkouts, and keep torch to one thread."""
    for checkout in (ROOT, *others):
        subprocess.run(["make", "-s", "-j2", "-C", checkout, "lib"], check=True)
    torch.set_num_threads(1)


if __name__ == "__main__":
    prepare()
    slot_table()
    frame_table()
    mixed_table()
