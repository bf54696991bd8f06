"""The stack of submaps: the finished ones, as many as fit in memory, and the one that grows."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import numpy as np

from ..grid import Array
from .submap import Layout, Submap
from .table import Table


class Archive(Protocol):
    """Where finished submaps stay when they are not in memory."""

    def write_submap(self, index: int, arrays: dict[str, Array]) -> None: ...

    def read_submap(self, index: int) -> dict[str, Array]: ...


class Stack:
    def __init__(self, layout: Layout, budget: float) -> None:
        self.layout = layout
        self.head = Submap(layout)
        self.finished = 0
        self._capacity = int(budget // self.head.nbytes)
        self._resident: dict[int, Submap] = {}
        self._archive: Archive = _ScratchArchive()
        self._archived = 0  # submaps 0 to this one, exclusive, are in the archive
        self._writes_through = False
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
        overflow = sorted(self._resident)[: max(0, len(self._resident) - self._capacity)]
        self._archive_up_to(self.finished if self._writes_through else max(overflow, default=-1) + 1)
        for index in overflow:
            del self._resident[index]

    def keep_in(self, archive: Archive) -> None:
        """Write every finished submap to `archive`, now and from now on."""
        for index in range(self.finished):
            archive.write_submap(index, self._fetch(index).arrays())
        self.adopt(archive, self.finished)

    def adopt(self, archive: Archive, finished: int) -> None:
        """Take the first submaps of `archive` as the finished ones; they load when needed."""
        self._archive, self._writes_through = archive, True
        self.finished = self._archived = finished
        self._resident = {i: submap for i, submap in self._resident.items() if i < finished}

    def _archive_up_to(self, count: int) -> None:
        while self._archived < count:
            self._archive.write_submap(self._archived, self._resident[self._archived].arrays())
            self._archived += 1

    def _fetch(self, index: int) -> Submap:
        if index in self._resident:
            return self._resident[index]
        arrays = self._archive.read_submap(index)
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
