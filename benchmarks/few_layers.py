"""One OFDM symbol with a matrix for each resource element, for the benchmarks of few layers."""

import argparse
import ctypes
import subprocess
import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import torch
from c_slots import Receiver, laid_out
from decibels import named
from slots import ROOT, Work, call, milliseconds, prepare

from unfold.channels.link import Batch
from unfold.constellation import Constellation
from unfold.evaluation.monte_carlo import lost_information
from unfold.export import c_bytes

ELEMENTS = 273 * 12


class Symbol:
    """Transmissions in a base station's layout, with room for int8 LLRs."""

    def __init__(self, data: Batch, modulation: str = "16qam") -> None:
        self.constellation = Constellation(modulation)
        self.bits = self.constellation.to_bits(data.s)
        self.y, self.h = (laid_out(torch.view_as_real(x), (2, 1, 0)) for x in data[:2])
        self.own_noise = data.noise_var
        self.noise_var = data.noise_var.mean().expand(len(self.h))
        self.llr = torch.zeros(self.bits.shape, dtype=torch.int8)

    def call(self, name: str, checkout: Path = ROOT, **limits: int) -> Work:
        """Return a slot call of a checkout's C library."""
        on = self._receiver(name, checkout, limits)
        work: Work = call(on, self.y, self.h, self.noise_var, self.llr)
        return work

    def information(self, name: str, checkout: Path = ROOT, **limits: int) -> float:
        """Return the information of that library's float LLRs, given each element's own noise."""
        llr = torch.zeros(self.bits.shape)
        work = call(self._receiver(name, checkout, limits), self.y, self.h, self.own_noise, llr)
        work.slot.format.scale = 1
        work()
        return 1 - lost_information(llr, self.bits) / self.bits.numel()

    def plain(self, name: str, *flags: str) -> Work:
        """Return a call of a yardstick in C, built for these sizes and this processor."""
        sizes = zip("NKL", (*self.h.shape[1:3], self.constellation.size), strict=True)
        with tempfile.TemporaryDirectory() as folder:
            source, built = ROOT / f"benchmarks/{name}.c", Path(folder, "plain.so")
            compiler = ["gcc", "-O3", "-march=native", "-shared", "-fPIC", *flags]
            subprocess.run(
                [*compiler, *(f"-D{x}={n}" for x, n in sizes), source, "-o", built], check=True
            )
            function = getattr(ctypes.CDLL(str(built)), name)
        y, h, llr = (ctypes.c_void_p(x.data_ptr()) for x in (self.y, self.h, self.llr))
        numbers = ctypes.c_float(float(self.noise_var[0])), ctypes.c_float(4)
        return partial(function, ctypes.c_long(len(self.h)), y, h, *numbers, llr)

    def check_alike(self, yardstick: Work, own: Work) -> None:
        """Make sure that a yardstick does the same work as the library."""
        yardstick()
        plain = self.llr.float()
        own()
        assert (plain - self.llr).abs().mean() < 1, "the yardstick gives other LLRs"

    def _receiver(self, name: str, checkout: Path, limits: Mapping[str, int]) -> Receiver:
        schedule = c_bytes.write(named(name, self.constellation.name))
        return Receiver(checkout / "build/lib/libunfold.so", schedule, *self.h.shape[1:3], **limits)


def nanoseconds(rivals: Mapping[str, Work], rounds: int = 40) -> dict[str, float]:
    """Return the least time for each of the ELEMENTS."""
    times = milliseconds(rivals, rounds)
    return {name: 1e6 * min(x) / ELEMENTS for name, x in times.items()}


def built_checkouts(description: str | None) -> list[Path]:
    """Build the C library here and in the checkout of `--against`, and return the latter."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--against", type=Path, help="a checkout of an earlier release")
    others = list(filter(None, [parser.parse_args().against]))
    prepare(*others)
    return others
