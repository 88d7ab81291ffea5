"""The native back end beside its rivals, from y and h to the estimate. Run on an idle machine."""

import argparse
import multiprocessing
import re
import warnings
from functools import partial
from pathlib import Path

import torch
from sionna.phy.mimo import EPDetector, LinearDetector
from timing import Work, core_peak, seconds, transmission

import unfold
from unfold.apsm.sequences import Spec
from unfold.detectors.apsm.detector import Apsm
from unfold.detectors.unfolded import Stabilisers
from unfold.native.library import instruction_set

LAYERS = 50
BATCHES = {16: 256, 1: 1024}  # channels in a batch, by vectors on each


def detection(backend: str, vectors: int, layers: int = LAYERS) -> Work:
    """Return a call of APSM-L1 on one batch."""
    detector = unfold.detector("apsm_l1", layers=layers, backend=backend)
    return partial(detector, *transmission(BATCHES[vectors], vectors)[:3])


def backprop(backend: str) -> Work:
    """Return one step of stabilised backprop on 48 channels of 16 vectors, optimizer included."""
    starts = {"mu": 1.8, "beta": 1.0, "tau": 0.01, "rho": 0.3}
    specs = {name: Spec(init, learn="knots") for name, init in starts.items()}
    detector = Apsm("16qam", LAYERS, backend=backend, **specs)  # type: ignore[arg-type]
    optimizer = torch.optim.Adam(detector.parameters(), 1e-6)
    y, h, noise_var, s = transmission(48, 16)

    def step() -> None:
        optimizer.zero_grad()
        error = detector.training_estimate(y, h, noise_var, Stabilisers()) - s
        (detector.constellation.to_real(error).square().mean(-1) + 0.002).log().mean().backward()
        optimizer.step()

    return step


def compare(title: str, rivals: dict[str, Work], vectors: int) -> None:
    """Print each rival's time for a vector, and its ratio to the native back end's."""
    times = seconds(rivals)
    for name, time in times.items():
        print(
            f"| {title} | {name} | {1e6 * time / vectors:.2f} | {time / times['native']:.1f}× |",
            flush=True,
        )


def rivals_table(*, compiled: bool) -> None:
    """Print the ratios."""
    print("| Work | Implementation | µs a vector | Ratio to native |\n|---|---|---|---|")
    for vectors, channels in BATCHES.items():
        y, h, noise_var, _ = transmission(channels, vectors)
        rivals = {
            "native": detection("native", vectors),
            "eager torch": detection("torch", vectors),
        }
        if compiled:
            detector = unfold.detector("apsm_l1", layers=LAYERS, backend="torch")
            rivals["torch.compile"] = partial(
                torch.compile(detector, fullgraph=True, dynamic=False), y, h, noise_var
            )
        rivals["our LMMSE"] = partial(unfold.detector("lmmse"), y, h, noise_var)
        if vectors == 1:
            inputs = y[:, 0], h, noise_var[:, None, None] * torch.eye(64, dtype=h.dtype)
            lmmse = LinearDetector("lmmse", "symbol", "maxlog", "qam", 4, hard_out=True)
            rivals["Sionna's LMMSE"] = partial(lmmse, *inputs)
            rivals["Sionna's EP"] = partial(EPDetector("symbol", 4, hard_out=True), *inputs)
        compare(f"detection, V = {vectors}", rivals, channels * vectors)
    compare(
        "backprop step",
        {"native": backprop("native"), "eager autograd": backprop("torch")},
        48 * 16,
    )
    single = transmission(1, 1)[:3]
    detectors = {"native": "native", "eager torch": "torch"}
    calls: dict[str, Work] = {
        name: partial(unfold.detector("apsm_l1", layers=LAYERS, backend=backend), *single)
        for name, backend in detectors.items()
    }
    compare("latency of one vector", calls, 1)


def on_threads(threads: int, work: Work) -> None:
    """Do `work` on this many threads."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    work()
    torch.set_num_threads(before)


def hardware_table() -> None:
    """Print the share of one core's peak, and the gain from a second thread."""
    peak = core_peak()
    print(f"\nOne core's peak: {peak / 1e9:.1f} G multiply-adds a second\n")
    print(
        "| V | ns a layer and vector, 1 thread | G·z as a share of the peak | 2 threads against 1 |"
    )
    print("|---|---|---|---|")
    for vectors, channels in BATCHES.items():
        cases = {"one": (1, LAYERS), "deep": (1, 11 * LAYERS), "two": (2, LAYERS)}
        times = seconds(
            {
                name: partial(on_threads, n, detection("native", vectors, layers))
                for name, (n, layers) in cases.items()
            }
        )
        layer = (times["deep"] - times["one"]) / (10 * LAYERS * channels * vectors)
        print(
            f"| {vectors} | {1e9 * layer:.1f} | {32**2 / layer / peak:.0%} | "
            f"{times['one'] / times['two']:.2f}× |"
        )


def footprint(
    backend: str, channels: int, layers: int, antennas: int, users: int
) -> tuple[float, float]:
    """Return the seconds of a call and the MiB that it adds to the peak, in a new Linux process."""

    def peak() -> float:
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

    detector = unfold.detector("apsm_l1", layers=layers, backend=backend)
    detector(*transmission(2, 16)[:3])
    work = partial(detector, *transmission(channels, 16, antennas, users)[:3])
    Path("/proc/self/clear_refs").write_text("5")  # forget the earlier peak
    before = peak()
    work()
    added = peak() - before
    return seconds({"": work}, rounds=7)[""], added


def scaling_table() -> None:
    """Print time and memory as the problem grows."""
    print(
        "\n| Case, V = 16 | Native, ms | Native, MiB | Eager torch, ms | Eager torch, MiB |"
        "\n|---|---|---|---|---|"
    )
    cases = {
        "256 channels, 50 layers, 64 × 16": (256, LAYERS, 64, 16),
        "10× the batch": (2560, LAYERS, 64, 16),
        "10× the depth": (256, 10 * LAYERS, 64, 16),
        "256 × 64": (256, LAYERS, 256, 64),
    }
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, sizes in cases.items():
            both = [pool.apply(footprint, (backend, *sizes)) for backend in ("native", "torch")]
            print(
                f"| {name} | "
                + " | ".join(f"{1e3 * time:.1f} | {memory:.1f}" for time, memory in both)
                + " |"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--no-compile", action="store_true", help="leave out torch.compile, which takes minutes"
    )
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="torch")
    print(f"64 × 16, {LAYERS} layers, {instruction_set()}, {torch.get_num_threads()} threads\n")
    rivals_table(compiled=not arguments.no_compile)
    hardware_table()
    if Path("/proc/self/clear_refs").exists():
        scaling_table()
