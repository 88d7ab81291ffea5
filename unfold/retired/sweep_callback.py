"""The Hydra callback that release 0.4's configs name. The commands now print the table."""

from hydra.experimental.callback import Callback


class SweepTable(Callback):
    """Leaves the table to the command."""
