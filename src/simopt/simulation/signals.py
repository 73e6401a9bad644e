"""Ending on SIGTERM, which schedulers send at the wall time, as cleanly as on Ctrl-C."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Terminated(KeyboardInterrupt):
    """This process was sent SIGTERM."""


@contextmanager
def ending_cleanly() -> Iterator[None]:
    """Inside, SIGTERM raises ``Terminated``. A handler that the program has set for itself is left alone."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    owner = os.getpid()

    def interrupt(*_: object) -> None:
        if os.getpid() == owner:
            signal.signal(signal.SIGTERM, lambda *_: None)  # a repeat must not cut the tidying short
            raise Terminated
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a forked child, such as one of a process pool
        signal.raise_signal(signal.SIGTERM)

    signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
