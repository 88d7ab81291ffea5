"""unfold-inspect: describe a detector, or show how a channel file would be read."""

import argparse
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from hydra.core.override_parser.overrides_parser import OverridesParser

from unfold.channels.files.choosing import described
from unfold.channels.files.containers import open_variables
from unfold.channels.files.drawing import faults
from unfold.channels.files.sizes import Sizes
from unfold.channels.files.source import Files
from unfold.channels.files.suggestions import Unclear
from unfold.channels.files.survey import Block, naming, stamps
from unfold.channels.source import caveats_of
from unfold.cli import inspect_detector
from unfold.cli.messages import short_errors
from unfold.runs.config import named_source
from unfold.runs.folder import command
from unfold.runs.overrides import explained, tidied

SAMPLE = 200
SCAN_BYTES = 2**26  # smaller files are searched whole for bad columns


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(
        prog="unfold-inspect",
        description="For a detector: its parameters, its multiplications and its convergence. "
        "For a channel file: how it would be read, and the command that trains on it.",
        epilog="Examples: unfold-inspect RUN; unfold-inspect ep@5 data.users=8; "
        "unfold-inspect H.mat data.key=ch.H data.pick_users=16",
    )
    parser.add_argument(
        "file", help="a run, a schedule or a detector's name; or a channel file, or a quoted glob"
    )
    parser.add_argument(
        "overrides", nargs="*", help="as for evaluate.py; conf/data/file.yaml has a file's keys"
    )
    arguments = parser.parse_args()
    logging.getLogger("unfold").addHandler(logging.NullHandler())  # all is said below, in order
    with short_errors():
        report = (
            inspect_detector.report if inspect_detector.names_detector(arguments.file) else _report
        )
        for line in report(arguments.file, arguments.overrides):
            print(line, flush=True)


def _report(path: str, overrides: Sequence[str]) -> Iterator[str]:
    with explained():
        parsed = OverridesParser.create().parse_overrides(tidied(overrides, sweep=False))
    keys = {x.key_or_group[5:]: x.value() for x in parsed if x.key_or_group.startswith("data.")}
    source = named_source("file", keys | {"path": str(Path(path).expanduser())})
    assert isinstance(source, Files)

    def train(*more: str) -> str:
        changed = {text.partition("=")[0] for text in (*more, "data=", "data.path=")}
        kept = [text for text in overrides if text.partition("=")[0] not in changed]
        return command("train", "data=file", f"data.path={path}", *kept, *more)

    first = stamps(source.path)[0][0]
    with naming(first):
        variables = open_variables(
            first, Sizes(source.antennas, source.users, source.pick_users).want
        )
    yield "\n  ".join([f"Variables in {first.name}:", *described(variables)])
    try:
        survey = source.survey()
    except Unclear as unclear:
        if not unclear.choices:
            raise
        yield (
            "\nThere is no single reading. Inspect or train with one of these, the likeliest last:"
        )
        for more, gives in reversed(unclear.choices):
            yield f"\n{gives}:\n  {train(*more)}"
        return
    yield f"\n{survey.said}"
    by_user, drops = source.splits_users(), survey.starts[-1]
    splits, more = source.splits(survey.drop_shape[2] if by_user else drops), []
    sizes = ", ".join(f"{len(share):,} {name}" for name, share in splits.items())
    yield "Matrices: {} × {}, {:,} in a drop".format(*source.size(), survey.drop_shape[0])
    yield f"{'Users' if by_user else 'Drops'}: {sizes}"
    small = 16 * drops * np.prod(survey.drop_shape) < SCAN_BYTES
    blocks = (x[-1].reshape(-1, *survey.drop_shape[1:]) for x in survey.parts(range(drops), 2**26))
    h = np.concatenate(list(blocks)) if small else survey.sample(range(drops), SAMPLE)
    bad = np.logical_or.reduce(list(faults(h, source.normalize).values()))
    yield from _statistics(h, bad, source.size()[1], source.normalize)
    if bad.any():
        yield (
            f"Bad: {bad.any(1).sum():,} of {len(h):,} matrices{' sampled' * (not small)} have "
            "a column that is zero or not finite"
        )
        more += ["data.skip_bad=true"] * (not source.skip_bad)
    yield from (f"Warning: {text}" for text in caveats_of(source))
    if min(map(len, splits.values())) < (source.size()[1] if by_user else 1):
        yield (
            "Warning: that is too few for three splits; "
            "sharing them leaves no unseen channels to test on."
        )
        more.append("data.share_drops=true")
    yield f"\nTo train on it:\n  {train(*more)}"


def _statistics(h: Block, bad: np.ndarray, users: int, normalize: str) -> Iterator[str]:
    rng, gains, conditions = np.random.default_rng(0), [], []
    for n in rng.permutation(np.resize(np.arange(len(h)), max(len(h), 50)))[:SAMPLE]:
        if len(good := np.flatnonzero(~bad[n])) >= users:
            matrix = h[n][:, rng.choice(good, users, replace=False)]
            peaks = np.abs(matrix).max(0)
            norms = peaks * np.linalg.norm(matrix / peaks, axis=0)
            gains.append(20 * np.log10(norms))
            conditions.append(
                np.linalg.cond(matrix / (norms if normalize == "column" else norms.max()))
            )
    if gains:
        low, high = np.quantile(gains, [0.05, 0.95])
        within = np.median(np.ptp(gains, axis=1))
        yield (
            f"Column gains: {low:.1f} to {high:.1f} dB (5% to 95%); "
            f"a median spread of {within:.1f} dB in a matrix"
        )
        low, median, high = np.quantile(conditions, [0.05, 0.5, 0.95], method="nearest")
        yield (
            f"Condition numbers with normalize={normalize}: median {median:.3g}, {low:.3g} to "
            f"{high:.3g}"
        )
