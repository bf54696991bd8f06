"""Writes that leave either the old file or the new one, and HDF5 files that say what they are."""

import contextlib
import errno
import os
import re
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import h5py

from ..errors import InputError

FORMAT, FORMAT_VERSION = "taichi-cmm", 6
PARTIAL = re.compile(r"^\.partial(-[0-9a-f]+)?\.")  # how `partial_of` begins a name
RETRIES = 6  # of a replacement; the waits double from 20 ms


class WriteError(OSError):
    """A file could not be written. What had its name before is still there."""

    def __str__(self) -> str:
        return f"cannot write {self.filename}: {self.strerror}. No file was replaced."


class HeldOpenError(OSError):
    """Windows does not replace a file while another program has it open."""


def partial_of(path: Path, tag: str = "") -> Path:
    return path.with_name(f".partial{tag}.{path.name}")


def look_again(path: Path) -> None:
    """NFS may answer a name from its cache, long after another machine has made or replaced the
    file. Opening the folder has it ask the server."""
    with contextlib.suppress(OSError):
        os.scandir(path.parent).close()


@contextlib.contextmanager
def replacing(
    path: Path, tag: str = "", check: Callable[[Path], object] | None = None
) -> Iterator[Path]:
    """A temporary path, which takes the place of `path` once the block has written it whole.

    `check` raises an OSError if it is not, for a writer that may not say so itself.
    """
    partial = partial_of(path, tag)
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        if check:
            check(partial)
        _replace(partial, path)
    except HeldOpenError:
        raise
    except OSError as error:
        number, cause = error.errno, error.strerror or str(error)
        if not number and shutil.disk_usage(path.parent).free < 2**20:  # libraries hide the cause
            number, cause = errno.ENOSPC, os.strerror(errno.ENOSPC)
        raise WriteError(number, cause, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)
    if os.name == "posix":  # the new name must survive a power cut too
        folder = os.open(path.parent, os.O_RDONLY)
        with contextlib.suppress(OSError):  # some network file systems cannot sync a folder
            os.fsync(folder)
        os.close(folder)


def _replace(partial: Path, path: Path) -> None:
    for attempt in range(RETRIES):
        with contextlib.suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(0.02 * 2**attempt)
    raise HeldOpenError(f"{path} cannot be replaced: another program has it open. Close it there.")


def write_whole(path: Path, content: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)


def append(path: Path, content: bytes | bytearray) -> int:
    """Add all of `content` to a file or none of it, and return the new length."""
    length = path.stat().st_size
    try:
        with path.open("ab") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        os.truncate(path, length)
        raise
    return length + len(content)


class Hdf5(h5py.File):
    """Not opened by name: HDF5 refuses a file that this process has open with other settings."""

    def __init__(self, raw: BinaryIO, path: Path) -> None:
        super().__init__(raw, "r")
        self.descriptor, self.path = raw.fileno(), path


@contextlib.contextmanager
def open_hdf5(path: Path, run_id: str | None = None, held: int | None = None) -> Iterator[Hdf5]:
    """A run's file, with any fault in it reported as bad input. A descriptor that was `held` gives
    the file as it was then."""
    look_again(path)
    if held is None and not path.is_file():
        raise InputError(f"{path} is missing. Restore it from a copy of the run.")
    try:
        raw = path.open("rb") if held is None else os.fdopen(os.dup(held), "rb")
        with raw, Hdf5(raw, path) as file:
            attributes = file.attrs
            if attributes.get("format") != FORMAT:
                raise InputError(f"{path} is an HDF5 file, but taichi-cmm did not write it.")
            if (version := attributes["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this taichi-cmm reads up to "
                    f"{FORMAT_VERSION}. Install a newer taichi-cmm."
                )
            if run_id is not None and attributes["run_id"] != run_id:
                raise InputError(f"{path} belongs to another run. Restore this run's own file.")
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"{path} is truncated, damaged or not a taichi-cmm file ({error}). "
            "Restore it from a copy of the run."
        ) from None
