"""unfold-export: write a schedule or a checkpoint in other formats."""

import argparse
from pathlib import Path

from unfold.atomic import write_atomically
from unfold.cli.messages import short_errors
from unfold.detectors.apsm.continuation import continued
from unfold.errors import UnfoldError
from unfold.export.c_bytes import BASELINES
from unfold.export.reading import adapted, read_schedule, shipped
from unfold.export.writing import WRITERS, files_of, render_baseline
from unfold.imports import imported


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(
        prog="unfold-export",
        description="Write a schedule in other formats.",
        epilog="Example: unfold-export soft schedule.h --modulation 64qam",
    )
    parser.add_argument(
        "source",
        help=f"a schedule file, a checkpoint, a run folder, or {', '.join(shipped())}; "
        f"for the C library also {', '.join(BASELINES)}",
    )
    parser.add_argument(
        "outputs", nargs="+", type=Path, help=f"files that end in {', '.join(WRITERS)}"
    )
    parser.add_argument(
        "--extra-layers", type=int, default=0, metavar="N", help="append N layers that converge"
    )
    parser.add_argument("--force", action="store_true", help="replace files that exist")
    parser.add_argument("--modulation", help="for guided, soft and search, which serve any")
    parser.add_argument("--paths", type=int, metavar="N", help="for guided: its width")
    parser.add_argument("--effort", type=float, help="for search: more time for fewer errors")
    parser.add_argument(
        "--max-layers", type=int, metavar="N", help="for search: its greatest depth"
    )
    parser.add_argument(
        "--imports",
        action="append",
        default=[],
        metavar="MODULE",
        help="one that defines your algorithm",
    )
    arguments = parser.parse_args()
    with short_errors():
        for module in arguments.imports:
            imported(module)
        files = _files(arguments)
        for path in files:
            if path.exists() and not arguments.force:
                raise UnfoldError(f"{path} exists; choose another name, or pass --force.")
        for path, content in files.items():
            write_atomically(path, content)
            print(f"Wrote {path}")


def _files(arguments: argparse.Namespace) -> dict[Path, str | bytes]:
    source, modulation = arguments.source, arguments.modulation
    if source in BASELINES and not Path(source).exists():
        if arguments.extra_layers or arguments.effort or arguments.max_layers or arguments.paths:
            raise UnfoldError(f"{source} takes only --modulation; leave out the other options.")
        return {x: render_baseline(source, modulation or "16qam", x) for x in arguments.outputs}
    schedule = continued(read_schedule(source), arguments.extra_layers)
    schedule = adapted(
        schedule, modulation, arguments.effort, arguments.max_layers, arguments.paths
    )
    return {path: x for out in arguments.outputs for path, x in files_of(schedule, out).items()}
