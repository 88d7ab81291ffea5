"""Set the process up for the commands that compute, and start them.

OpenMP reads its settings when torch is loaded, which `import unfold` does. So this module stands
outside the package, and a program that imports the package keeps its own settings.
"""

import ctypes
import os
import platform

# GCC's OpenMP spins so many times and then sleeps. The others sleep at once.
SHORT_WAIT = {"OMP_WAIT_POLICY": "PASSIVE", "GOMP_SPINCOUNT": "2000"}
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # as glibc's malloc.h numbers them
KEPT_BYTES = 2**28


def train() -> None:
    """Run unfold-train."""
    _shorten_waits()
    _keep_freed_memory()
    from unfold.cli.train import main

    main()


def evaluate() -> None:
    """Run unfold-evaluate."""
    _shorten_waits()
    _keep_freed_memory()
    from unfold.cli.evaluate import main

    main()


def _shorten_waits() -> None:
    """Idle threads that spin make two jobs on one machine six times as slow as one.

    Workers inherit the settings. A user who has chosen how threads wait keeps that choice.
    """
    if not any(name in os.environ for name in (*SHORT_WAIT, "KMP_BLOCKTIME", "KMP_LIBRARY")):
        os.environ.update(SHORT_WAIT)


def _keep_freed_memory() -> None:
    """Giving each large tensor back to the system takes a third of the time for 3GPP drops."""
    chosen = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not chosen:
        libc = ctypes.CDLL(None)
        if libc.mallopt(M_MMAP_THRESHOLD, KEPT_BYTES):  # older releases refuse so large a value
            libc.mallopt(M_TRIM_THRESHOLD, 2 * KEPT_BYTES)
