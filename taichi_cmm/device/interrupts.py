"""Holds signals back while a half-finished change must not be left behind."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def catching(handler: Callable[[], None], *numbers: int) -> Iterator[None]:
    """Only the main thread receives signals, so elsewhere this does nothing."""
    if threading.current_thread() is not threading.main_thread():
        numbers = ()
    before = {number: signal.signal(number, lambda *_: handler()) for number in numbers}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C takes effect at the end of the block."""
    pressed: list[bool] = []
    try:
        with catching(lambda: pressed.append(True), signal.SIGINT):
            yield
    finally:
        if pressed:
            signal.raise_signal(signal.SIGINT)
