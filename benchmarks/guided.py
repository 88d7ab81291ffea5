"""The guided search against K-best and the rest, in dB and in time. Run it when idle.

Name some of `PARTS` to run only those.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from decibels import SYSTEMS, Draw, drawing, information, named, needed_snr
from hydra.utils import instantiate
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from omegaconf import OmegaConf
from timing import Work, batch, seconds

import unfold
from unfold.channels.link import Batch
from unfold.channels.source import title_of
from unfold.detectors.base import Detector
from unfold.evaluation.layout import Numbered, logarithmic, number_points
from unfold.evaluation.styles import KNOWN
from unfold.export.reading import read_schedule
from unfold.training.random_systems import any_system

NAMES = ["lmmse", "ep", "soft", "kbest@16", "kbest@64", "guided"]


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def head(*cells: str) -> None:
    """Print the first two."""
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def gaps() -> None:
    """Print the SNR that 64 paths need with the general LLR stage, and how much more others do."""
    head("System", "Reference, dB", *(f"`{name}`" for name in NAMES))
    for title, (source, modulation) in SYSTEMS.items():
        draw = drawing(source, modulation)
        reference = needed_snr(named("staged@64", modulation), draw)
        needs = (needed_snr(named(name, modulation), draw, reference) for name in NAMES)
        row(title, f"{reference:.1f}", *(f"{x - reference:+.2f}" for x in needs))


def microseconds(names: list[str], data: Batch) -> dict[str, float]:
    """Return the time for the LLRs of one vector."""
    work: dict[str, Work] = {x: partial(named(x, "16qam").llr, *data[:3]) for x in names}
    return {name: 1e6 * x / data.s[..., 0].numel() for name, x in seconds(work, 11).items()}


def times() -> None:
    """Print the times of the LLRs, with their ratios to EP's."""
    names = ["ep", "soft", "guided@8", "guided", "kbest@16", "kbest@64"]
    head("System", "Vectors", *(f"`{name}`" for name in names))
    for title, snr_db in (("UMa 64 × 16", 10), ("correlated 4 × 4", 27)):
        for channels, vectors in ((200, 14), (2000, 1)):
            taken = microseconds(names, batch(SYSTEMS[title][0], snr_db, channels, vectors))
            row(title, vectors, *(f"{x:.1f} ({x / taken['ep']:.2f}×)" for x in taken.values()))


def plot() -> None:
    """Draw docs/figures/db_vs_time.png."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    widths = (2, 4, 8, 16, 32, 64, 128)
    curves = {name: [name] for name in ("lmmse", "ep", "soft")}
    curves |= {name: [f"{name}@{k}" for k in widths] for name in ("kbest", "guided")}
    numbers: dict[Axes, list[Numbered]] = {}
    for axes, title in zip(figure.subplots(1, 2), ("UMa 64 × 16", "correlated 4 × 4"), strict=True):
        source, modulation = SYSTEMS[title]
        draw = drawing(source, modulation)
        needs = {x: needed_snr(named(x, modulation), draw) for xs in curves.values() for x in xs}
        taken = microseconds(list(needs), batch(source, round(needs["guided@16"]), 200, 14))
        numbers[axes] = []
        for name, points in curves.items():
            label, colour, marker = KNOWN[name]
            x, y = ([of[point] for point in points] for of in (taken, needs))
            axes.plot(x, y, color=colour, marker=marker, label=label)
            if x[1:]:
                numbers[axes] += [
                    (str(k), a, b, colour) for k, a, b in zip(widths, x, y, strict=True)
                ]
        axes.set(title=f"{title}, 16-QAM", xlabel="µs for a vector's LLRs, one core")
        axes.set_ylabel("SNR for an information of 0.8, dB")
        logarithmic(axes.xaxis)
        axes.margins(0.1)
        axes.grid(alpha=0.3, which="both")
    figure.axes[0].legend(title="numbers are paths")
    for axes, each in numbers.items():
        number_points(axes, each)
    figure.savefig(Path(__file__).parents[1] / "docs/figures/db_vs_time.png", dpi=130)


def untrained_guidance(modulation: str) -> Detector:
    """Return `guided` with the layers and the guide as they start, and its trained readout."""
    model = OmegaConf.load(Path(__file__).parents[1] / "conf/model/apsm_guided.yaml").model
    readout = read_schedule("guided").arrays["readout"]
    untrained: Detector = instantiate(model, modulation, readout=readout, _convert_="all")
    return untrained.requires_grad_(False)


def ablation() -> None:
    """Print the SNR that 16 paths need as each part is added."""
    head("System", "Plain paths", "The readout", "Untrained guidance", "Trained guidance")
    for title, (source, modulation) in list(SYSTEMS.items())[:5]:
        draw = drawing(source, modulation)
        detectors = [named(name, modulation) for name in ("staged@16", "kbest@16", "guided")]
        detectors.insert(2, untrained_guidance(modulation))
        row(title, *(f"{needed_snr(each, draw):.2f}" for each in detectors))


class Enumeration(Detector):
    """Exact LLRs, from all vectors of symbols."""

    def estimate(self, y: torch.Tensor, h: torch.Tensor, noise_var: torch.Tensor) -> torch.Tensor:
        raise NotImplementedError

    def bit_llrs(self, y: torch.Tensor, h: torch.Tensor, noise_var: torch.Tensor) -> torch.Tensor:
        count = h.shape[2] * self.constellation.bits
        bits = torch.arange(2**count)[:, None] >> torch.arange(count) & 1
        s = self.constellation.from_bits(bits.view(2**count, h.shape[2], -1)).to(y)
        signs, llrs = torch.cat([bits, 1 - bits], 1).double(), []
        for each_y, each_h, variance in zip(y, h, noise_var, strict=True):
            points = [torch.view_as_real(x).flatten(1).double() for x in (each_y, s @ each_h.T)]
            mass = (torch.cdist(points[0], points[1]).square() / -variance).softmax(
                1
            ) @ signs + 1e-300
            llrs.append((mass[:, :count] / mass[:, count:]).log())
        return torch.stack(llrs).view(*y.shape[:2], h.shape[2], -1).float()


def exact() -> None:
    """Print how many dB more than exact LLRs the tree searches need."""
    names = ["guided", "guided@64", "guided@128", "kbest@64"]
    head("System", "Exact, dB", *(f"`{name}`" for name in names))
    for title, (source, modulation) in SYSTEMS.items():
        if (bits := source.size()[1] * named("lmmse", modulation).constellation.bits) <= 16:
            draw: Draw = drawing(source, modulation, 24_000 if bits == 16 else 80_000)
            needs = [needed_snr(named(name, modulation), draw) for name in names]
            best = needed_snr(Enumeration(modulation), draw, int(needs[-1]))
            row(title, f"{best:.1f}", *(f"{x - best:+.2f}" for x in needs))


def sweep(count: int = 600) -> None:
    """Print the random systems on which `guided` lies furthest under LMMSE or `soft`."""
    rng, results = np.random.default_rng(2), []
    for _ in range(count):
        source, constellation, (low, high) = any_system(rng)
        if rng.random() < 0.03:
            source = source.model_copy(update={"users": 1})
        snr_db, users = rng.uniform(max(low, -5), max(high, 35)), source.size()[1]
        channels = min(10_000, 40_000 // (users * constellation.bits))
        data = batch(source, snr_db, channels, 2, "test", constellation.name)
        ours, *others = (
            information(named(name, constellation.name), data)
            for name in ("guided", "lmmse", "soft")
        )
        results.append((ours - max(others), title_of(source), constellation.name, f"{snr_db:.0f}"))
    results.sort()
    head("Under the better of both", "System", "Modulation", "dB")
    for difference, *rest in results[:8]:
        row(f"{-difference:.3f}", *rest)
    print(f"{sum(x[0] < -0.01 for x in results)} of {count} are more than 0.01 under.")


PARTS = {part.__name__: part for part in (gaps, ablation, exact, sweep, times, plot)}

if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", unfold.errors.UnfoldWarning)
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
