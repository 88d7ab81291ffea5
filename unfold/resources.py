"""Find the folders that lie beside the package in a checkout and inside it in a wheel."""

from pathlib import Path


def resource_folder(name: str) -> Path:
    """Return the `conf` or the `checkpoints` folder."""
    package = Path(__file__).resolve().parent
    return package / name if (package / name).is_dir() else package.parent / name
