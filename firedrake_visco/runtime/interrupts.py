"""Turns Ctrl-C and SIGTERM into a request that all ranks see at the same step."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def deferred_interrupts(comm: Any) -> Iterator[Callable[[], bool]]:
    """Gives a function that says whether to stop. A second Ctrl-C stops at once."""
    received: list[int] = []

    def record_signal(number: int, _frame: Any) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    def should_stop() -> bool:
        if comm is None or comm.size == 1:
            return bool(received)
        return bool(comm.allreduce(len(received)))

    previous_handlers = {}
    # Python lets only its main thread handle signals.
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            previous_handlers[number] = signal.signal(number, record_signal)
    try:
        yield should_stop
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
