"""unfold-export: write a schedule or a checkpoint in other formats."""

import argparse
from pathlib import Path

from unfold.atomic import write_atomically
from unfold.cli.launch import short_errors
from unfold.detectors.apsm.continuation import continued
from unfold.errors import UnfoldError
from unfold.export.reading import read_schedule, shipped
from unfold.export.writing import WRITERS, render


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(
        prog="unfold-export",
        description="Write a schedule in other formats.",
        epilog="Example: unfold-export uma-16qam schedule.h schedule.onnx",
    )
    parser.add_argument(
        "source", help=f"a schedule file, a checkpoint, a run folder, or {', '.join(shipped())}"
    )
    parser.add_argument(
        "outputs", nargs="+", type=Path, help=f"files that end in {', '.join(WRITERS)}"
    )
    parser.add_argument(
        "--extra-layers", type=int, default=0, metavar="N", help="append N layers that converge"
    )
    parser.add_argument("--force", action="store_true", help="replace files that exist")
    arguments = parser.parse_args()
    with short_errors():
        schedule = continued(read_schedule(arguments.source), arguments.extra_layers)
        for path in arguments.outputs:
            if path.exists() and not arguments.force:
                raise UnfoldError(f"{path} exists; choose another name, or pass --force.")
        for path, content in {path: render(schedule, path) for path in arguments.outputs}.items():
            write_atomically(path, content)
            print(f"Wrote {path}")
