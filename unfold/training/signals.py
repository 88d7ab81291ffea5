"""Keep signals from Lightning, and let them act between two batches."""

import multiprocessing
import signal
from typing import Any

from lightning import Callback
from lightning.pytorch.trainer.connectors.signal_connector import _SignalConnector

from unfold.signals import gets_signals

FROM_SCHEDULERS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)


class NoSignals(_SignalConnector):
    """Lightning would stop on a SIGTERM that submitit means to survive."""

    def register_signal_handlers(self) -> None:
        pass


class StopBetweenBatches(Callback):
    """Holds each signal back until a batch ends, and then calls the handler that it had.

    An exception at an arbitrary point can leave a lock of the logging threads held, and the process
    then hangs at exit. A second Ctrl-C acts at once.
    """

    def __init__(self) -> None:
        self.pending: list[int] = []
        self.handlers: dict[int, Any] = {}
        self.is_spawned = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In a process that DDP has started, the signals are the parent's to answer."""
        vars(self).update(state, is_spawned=True)
        for number in FROM_SCHEDULERS:
            signal.signal(number, signal.SIG_IGN)

    def on_train_start(self, *_: Any, **__: Any) -> None:
        if gets_signals():
            handled = (n for n in FROM_SCHEDULERS if callable(signal.getsignal(n)))
            self.handlers = {n: signal.signal(n, self._hold) for n in (signal.SIGINT, *handled)}

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        parent = multiprocessing.parent_process()
        if self.is_spawned and parent and not parent.is_alive():
            raise SystemExit(1)
        self._deliver()

    def on_train_end(self, *_: Any, **__: Any) -> None:
        for number, handler in self.handlers.items():
            signal.signal(number, handler)
        self._deliver()

    def _hold(self, number: int, _: object) -> None:
        self.pending.append(number)
        if number == signal.SIGINT:
            signal.signal(number, self.handlers[number])

    def _deliver(self) -> None:
        while self.pending:
            number = self.pending.pop()
            if number == signal.SIGINT:  # Lightning would turn a KeyboardInterrupt into status 1
                raise SystemExit(128 + number)
            self.handlers[number](number, None)

    on_validation_batch_end = on_train_batch_end
    on_exception = on_train_end
