"""Shares the host's work on arrays among threads. NumPy lets go of the interpreter as it works.

The caller takes a part itself. SciPy's workers and Taichi's put it to sleep, and Linux then often
wakes two of them on one core.
"""

import contextvars
import functools
import math
import os
import queue
import threading
from collections.abc import Callable

SHARE = 30_000  # nodes for each thread: waking one takes as long as a transform of fewer

_allowed = contextvars.ContextVar[float]("threads that a part may use", default=math.inf)


class _Helper:
    """A thread of our own. Those of the standard pool refuse work once the main one has ended."""

    def __init__(self) -> None:
        self.jobs = queue.SimpleQueue[Callable[[], None]]()
        self.errors = queue.SimpleQueue[BaseException | None]()
        threading.Thread(target=self._serve, name="taichi-cmm", daemon=True).start()

    def _serve(self) -> None:
        while True:
            try:
                self.jobs.get()()
            except BaseException as error:
                self.errors.put(error)
            else:
                self.errors.put(None)


@functools.cache
def _idle_helpers(process: int) -> "queue.SimpleQueue[_Helper]":
    """A forked process has none of its parent's."""
    return queue.SimpleQueue()


def worthwhile(threads: int, nodes: int) -> int:
    """How many of these threads should share the work on so many nodes."""
    return int(max(1, min(threads, nodes // SHARE, _allowed.get())))


def in_parts(work: Callable[[slice], None], items: range, threads: int) -> None:
    """Calls `work` with slices that together cover the `items`, all at once. A part may share
    its own work among the threads that are left over."""
    if (parts := min(len(items), threads)) <= 1:
        return work(slice(items.start, items.stop))

    def do(number: int) -> None:
        _allowed.set(threads // parts)
        first, last = (items.start + len(items) * n // parts for n in (number, number + 1))
        work(slice(first, last))

    idle = _idle_helpers(os.getpid())
    helpers = [_one_of(idle) for _ in range(parts - 1)]
    for number, helper in enumerate(helpers):  # the context has NumPy's handling of errors
        helper.jobs.put(functools.partial(contextvars.copy_context().run, do, number))
    try:
        contextvars.copy_context().run(do, parts - 1)  # the largest, since the others start later
    finally:
        errors = [helper.errors.get() for helper in helpers]
        for helper in helpers:
            idle.put(helper)
    for error in filter(None, errors):
        raise error


def _one_of(idle: "queue.SimpleQueue[_Helper]") -> _Helper:
    try:
        return idle.get_nowait()
    except queue.Empty:
        return _Helper()
