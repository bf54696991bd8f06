"""The stack of submaps: the finished ones, as many as fit in memory, and the one that grows."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import numpy as np

from ..grid import Array
from .submap import Layout, Submap
from .table import Table


class Library(Protocol):
    """Where finished submaps are found when they are not in memory."""

    def read_submap(self, index: int) -> dict[str, Array]: ...


class Archive(Library, Protocol):
    def write_submap(self, index: int, arrays: dict[str, Array]) -> None: ...


class Stack:
    def __init__(self, layout: Layout, budget: float) -> None:
        self.layout = layout
        self.head = Submap(layout)
        self.finished = 0
        self.archive: Archive | None = None  # gets each submap as it is finished
        self._capacity = int(budget // self.head.nbytes)
        self._resident: dict[int, Submap] = {}
        self._copies: dict[int, Library] = {}
        self._overflow = _ScratchArchive()
        self._spare: Submap | None = None

    def __len__(self) -> int:
        return self.finished + 1

    @property
    def resident_bytes(self) -> int:
        return len(self._resident) * self.head.nbytes

    def newest_first(self) -> Iterator[Submap]:
        """All submaps in the order of a walk. Each is valid until the next one is asked for."""
        yield self.head
        for index in reversed(range(self.finished)):
            yield self._fetch(index)

    def advance(self, flow: tuple[Table, ...], dt: float) -> None:
        result = self._scratch()
        self.head.advance(result, flow, dt)
        self.head, self._spare = result, self.head

    def remap(self) -> None:
        """Finish the head and start a new one from the identity."""
        self._resident[self.finished] = self.head
        self.finished += 1
        self.head = Submap(self.layout)
        if self.archive is not None:
            self._copy(self.finished - 1, self.archive)
        if len(self._resident) > self._capacity:
            oldest = min(self._resident)
            if oldest not in self._copies:
                self._copy(oldest, self._overflow)
            del self._resident[oldest]

    def copy_to(self, archive: Archive) -> None:
        for index in range(self.finished):
            self._copy(index, archive)

    def adopt(self, library: Library, finished: int) -> None:
        """Take the first submaps of `library` as the finished ones; they load when needed."""
        self.finished = finished
        self._copies = dict.fromkeys(range(finished), library)
        self._resident = {i: submap for i, submap in self._resident.items() if i < finished}

    def _copy(self, index: int, archive: Archive) -> None:
        archive.write_submap(index, self._fetch(index).arrays())
        self._copies[index] = archive

    def _fetch(self, index: int) -> Submap:
        if index in self._resident:
            return self._resident[index]
        arrays = self._copies[index].read_submap(index)
        if len(self._resident) < self._capacity:
            self._resident[index] = Submap(self.layout).load(arrays)
            return self._resident[index]
        return self._scratch().load(arrays)

    def _scratch(self) -> Submap:
        if self._spare is None:
            self._spare = Submap(self.layout)
        return self._spare


class _ScratchArchive:
    """For a simulation without a run folder: temporary files, made only when they are needed."""

    def __init__(self) -> None:
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def write_submap(self, index: int, arrays: dict[str, Array]) -> None:
        np.savez(self._path(index), allow_pickle=False, **arrays)

    def read_submap(self, index: int) -> dict[str, Array]:
        with np.load(self._path(index), allow_pickle=False) as file:
            return dict(file)

    def _path(self, index: int) -> Path:
        self._folder = self._folder or tempfile.TemporaryDirectory(prefix="taichi-cmm-")
        return Path(self._folder.name, f"{index}.npz")
