"""One writer at a time for a folder. The system frees the lock if its process dies."""

import errno
import tempfile
from pathlib import Path

import filelock

from ..errors import InputError, warn

# 524 is the kernel's own ENOTSUPP, which some cluster file systems let out.
_UNSUPPORTED = {errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS, 524}


def acquire(folder: Path) -> filelock.BaseFileLock | None:
    if not _has_locks(folder):
        warn(
            f"the file system of {folder} has no locks. See to it yourself that only one process "
            "writes to this run."
        )
        return None
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"another process is writing to {folder}. Wait for it to end, or use another folder."
        ) from None
    return lock


def _has_locks(folder: Path) -> bool:
    """Asked directly: filelock's versions report their lack in different ways, some as "busy"."""
    try:
        import fcntl
    except ImportError:  # Windows
        return True
    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            return False
    return True
