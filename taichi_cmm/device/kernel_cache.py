"""Sees to it that compiled kernels reach Taichi's cache on disk, and are found there again."""

import atexit
import contextlib
import multiprocessing.util
import os
import time
from pathlib import Path
from typing import Any

from ..errors import warn
from .interrupts import uninterrupted
from .runtime import program, ti

LOCK_SECONDS = 2.0  # a live process holds the cache's lock for milliseconds
ANY_THREADS = 4096


def folder() -> Path:
    default = ti.lang.impl.default_cfg().offline_cache_file_path
    return Path(os.environ.get("TI_OFFLINE_CACHE_FILE_PATH") or default)


def keep(started: Any) -> None:
    """Call once after `ti.init`."""
    config = started.config()
    # The count is part of each kernel's key, yet only caps the pool that has just been made.
    config.cpu_max_num_threads = ANY_THREADS
    if not config.offline_cache:
        return
    lock, owner = folder() / "ticache.lock", os.getpid()
    _clear_if_stale(lock)

    def save() -> None:
        """Taichi writes the cache as its program ends, which any live reference puts off."""
        if program() is started and os.getpid() == owner:
            with uninterrupted():
                _clear_if_stale(lock)
                ti.reset()

    atexit.register(save)
    multiprocessing.util.Finalize(None, save, exitpriority=0)  # a pool's workers skip `atexit`


def _clear_if_stale(lock: Path) -> None:
    try:
        with contextlib.suppress(FileNotFoundError):
            deadline = time.monotonic() + LOCK_SECONDS
            while time.time() - lock.stat().st_mtime < 60 and time.monotonic() < deadline:
                time.sleep(0.05)
            lock.unlink()
    except OSError as error:
        warn(
            f"{lock} cannot be removed ({error.strerror}), so kernels compile on every run. "
            "Set TI_OFFLINE_CACHE_FILE_PATH to a folder of your own."
        )
