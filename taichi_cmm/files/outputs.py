"""The files that a user asks for. None of them takes the place of one that was not named."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from ..errors import InputError
from .belonging import owner_of
from .safe import replacing


@contextlib.contextmanager
def writing(path: Path, check: Callable[[Path], object] | None = None) -> Iterator[Path]:
    """Like `replacing`, for any file but a run's own."""
    check_replaceable(path)
    with replacing(path, check=check) as partial:
        yield partial


def check_replaceable(path: Path) -> None:
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: name a file in a folder that exists and can be written to.")
    if owner := owner_of(path):
        raise InputError(f"{path} is one of the own files of the run {owner}. Choose another name.")


def unused(path: Path, is_taken: Callable[[Path], bool] = os.path.lexists) -> Path:
    """The first of NAME, NAME-2, NAME-3, ... that is free."""
    others = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(itertools.filterfalse(is_taken, itertools.chain([path], others)))
