"""Start the commands that compute, with OpenMP threads that sleep soon when they are idle.

Threads that spin make two jobs on one machine six times as slow as one. OpenMP reads its settings
when torch is loaded, which `import unfold` does, so this module stands outside the package.
"""

import os

# GCC's OpenMP spins so many times and then sleeps. The others sleep at once.
SHORT_WAIT = {"OMP_WAIT_POLICY": "PASSIVE", "GOMP_SPINCOUNT": "2000"}


def train() -> None:
    """Run unfold-train."""
    _shorten_waits()
    from unfold.cli.train import main

    main()


def evaluate() -> None:
    """Run unfold-evaluate."""
    _shorten_waits()
    from unfold.cli.evaluate import main

    main()


def _shorten_waits() -> None:
    """Workers inherit the settings. A user who has chosen how threads wait keeps that choice."""
    if not any(name in os.environ for name in (*SHORT_WAIT, "KMP_BLOCKTIME", "KMP_LIBRARY")):
        os.environ.update(SHORT_WAIT)
