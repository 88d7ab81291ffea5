"""The slot call on few layers, with a matrix for each resource element. Run it when idle."""

import ctypes
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import torch
from c_slots import Receiver, laid_out
from decibels import information, named
from guided import head, row
from slots import ROOT, Work, call, milliseconds
from timing import batch
from torch import Tensor

from unfold.channels.correlated import Correlated
from unfold.channels.link import Batch
from unfold.channels.rayleigh import Rayleigh
from unfold.channels.tr38901 import Tr38901
from unfold.export import c_bytes

ELEMENTS = 273 * 12
NAMES = ["lmmse", "soft-fast", "soft", "guided", "kbest"]


def plain_mmse(y: Tensor, h: Tensor, noise_var: float, llr: Tensor) -> Work:
    """Return a call of plain_mmse.c, built for these sizes and this processor."""
    flags = ["-O3", "-march=native", "-shared", "-fPIC", f"-DN={h.shape[1]}", f"-DK={h.shape[2]}"]
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "plain.so")
        subprocess.run(["gcc", *flags, ROOT / "benchmarks/plain_mmse.c", "-o", built], check=True)
        function = ctypes.CDLL(str(built)).plain_mmse
    y_at, h_at, llr_at = (ctypes.c_void_p(x.data_ptr()) for x in (y, h, llr))
    numbers = ctypes.c_float(noise_var), ctypes.c_float(4)
    return partial(function, ctypes.c_long(len(y)), y_at, h_at, *numbers, llr_at)


def cells(data: Batch) -> list[str]:
    """Return the ns for an element, and their ratios to the plain MMSE's."""
    y, h = (laid_out(torch.view_as_real(x), (2, 1, 0)) for x in data[:2])
    antennas, users = h.shape[1:3]
    noise_var = data.noise_var.mean().expand(ELEMENTS)
    llr = torch.zeros(ELEMENTS, 1, users, 4, dtype=torch.int8)
    work = {"plain": plain_mmse(y, h, float(noise_var[0]), llr)}
    for name in NAMES:
        schedule = c_bytes.write(named(name, "16qam"))
        on = Receiver(ROOT / "build/lib/libunfold.so", schedule, antennas, users)
        work[name] = call(on, y, h, noise_var, llr)

    # The yardstick must do the same work.
    work["plain"]()
    plain = llr.float()
    work["lmmse"]()
    assert (plain - llr).abs().mean() < 1, "the plain MMSE gives other LLRs"
    times = {name: 1e6 * min(x) / ELEMENTS for name, x in milliseconds(work, 40).items()}
    return [
        f"{times['plain']:.0f}",
        *(f"{times[x]:,.0f} ({times[x] / times['plain']:.1f}×)" for x in NAMES),
    ]


def times() -> None:
    """Print the times on iid channels, and on correlated ones that float32 cannot serve."""
    head("Ports × layers", "Plain MMSE", *(f"`{name}`" for name in NAMES))
    for users in range(1, 9):
        antennas = 4 if users <= 4 else 8
        data = batch(Rayleigh(antennas=antennas, users=users), 14, ELEMENTS, 1)
        row(f"{antennas} × {users}", *cells(data))
    for snr_db in (27, 40):
        row(
            f"correlated 4 × 4, {snr_db} dB",
            *cells(batch(Correlated(users=4), snr_db, ELEMENTS, 1)),
        )


def soft_fast() -> None:
    """Print what the shorter schedule loses."""
    names = ["lmmse", "ep", "soft-fast", "soft"]
    head("Information", *(f"`{name}`" for name in names))
    small = Rayleigh(antennas=4, users=4)
    for title, data in (
        ("UMa 64 × 16, 10 dB", batch(Tr38901(), 10, 2500, 8, "test")),
        ("iid 4 × 4, 13 dB", batch(small, 13, 10_000, 8, "test")),
    ):
        row(title, *(f"{information(named(name, '16qam'), data):.3f}" for name in names))


if __name__ == "__main__":
    subprocess.run(["make", "-s", "-j2", "-C", ROOT, "lib"], check=True)
    torch.set_num_threads(1)
    times()
    soft_fast()
