"""Calling ITK, which loads its modules on first use."""

import signal
import threading
from _thread import interrupt_main
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_LOCK = threading.RLock()


@contextmanager
def using_itk() -> Iterator[Any]:
    """The `itk` module, for one thread at a time: two must not load parts of it at once.

    While it loads, ITK may swallow a KeyboardInterrupt. So Ctrl-C repeats until the block ends.
    """
    repeats: list[threading.Timer] = []

    def press(*_: object) -> None:
        repeats.append(threading.Timer(0.25, interrupt_main))
        repeats[-1].start()
        raise KeyboardInterrupt

    watched = threading.current_thread() is threading.main_thread()
    if watched := watched and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, press)
    try:
        with _LOCK:
            import itk

            yield itk
    finally:
        for timer in repeats:
            timer.cancel()
        if watched:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if repeats:
            raise KeyboardInterrupt


def import_itk() -> Any:
    """The `itk` module, for calls that load nothing."""
    with using_itk() as itk:
        return itk
