"""The signals that ask a process to stop, and stretches of work that they must not cut short."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# These come from Ctrl-C, `kill` or a batch system, a terminal that closes, and a limit on CPU time.
STOP_SIGNALS = tuple(
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGXCPU")
    if hasattr(signal, name)
)
_MOST_HELD = 2  # `timeout` sends its signal twice: to the process, and to its group.


@contextmanager
def signals_held() -> Iterator[None]:
    """Put off Python's handlers of those signals until the block ends.

    One that keeps coming is handled at last, since the block may be stuck.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers = {n: handler for n in STOP_SIGNALS if callable(handler := signal.getsignal(n))}
    arrived: list[int] = []

    def hold(number: int, frame: object) -> None:
        if arrived.count(number) >= _MOST_HELD:
            handlers[number](number, None)
        arrived.append(number)

    for number in handlers:
        signal.signal(number, hold)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if arrived:
            handlers[arrived[0]](arrived[0], None)
