"""The stack of submaps: the finished ones, as many as fit in memory, and the one that grows."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from ..device.split import Arrays, StoredArrays, pieces_of
from .layout import Layout
from .submap import Submap
from .table import Table


class Library(Protocol):
    """Where finished submaps are found when they are not in memory."""

    def read_submap(self, index: int) -> StoredArrays: ...


class Archive(Library, Protocol):
    def write_submap(self, index: int, arrays: Arrays) -> None: ...


class Stack:
    """Submaps may differ in their grids. Each new head has those of the last."""

    def __init__(self, layout: Layout, budget: float) -> None:
        self.head = Submap(layout)
        self.finished = 0
        self.archive: Archive | None = None  # gets each submap as it is finished
        self._budget = budget
        self._resident: dict[int, Submap] = {}
        self._copies: dict[int, Library] = {}
        self._overflow = _ScratchArchive()
        self._library: Library = self._overflow
        self._trial: Submap | None = None  # whose tables the next step writes to
        self._spare: Submap | None = None  # and those into which submaps stream

    def __len__(self) -> int:
        return self.finished + 1

    @property
    def resident_bytes(self) -> int:
        return sum(submap.nbytes for submap in self._resident.values())

    def newest_first(self, head: Submap) -> Iterator[Submap]:
        """All submaps in the order of a walk. Each is valid until the next one is asked for."""
        yield head
        for index in reversed(range(self.finished)):
            yield self.submap(index)

    def advanced(
        self, flows: Sequence[Sequence[Table]], dt: float, step: Submap | None = None
    ) -> Submap:
        """The head after a step. It is valid until the next try, unless `accept`ed."""
        if self._trial is None or self._trial.layout != self.head.layout:
            self._trial = Submap(self.head.layout)
        self.head.advance(self._trial, flows, dt, step)
        return self._trial

    def accept(self, head: Submap) -> None:
        self.head, self._trial = head, self.head

    def rest(self) -> None:
        """Frees what only a step needs."""
        self._trial = None

    def remap(self, time: float) -> None:
        """Finish the head and start a new one from the identity."""
        for table in self.head.tables:  # a walk needs no margins
            table.set_margin(0)
        self._resident[self.finished] = self.head
        self.finished += 1
        self.head = Submap(self.head.layout, time)
        if self.archive is not None:
            self._copy(self.finished - 1, self.archive)
        while self.resident_bytes > self._budget:
            oldest = min(self._resident)
            if oldest not in self._copies:
                self._copy(oldest, self._overflow)
            del self._resident[oldest]

    def copy_to(self, archive: Archive) -> None:
        for index in range(self.finished):
            self._copy(index, archive)

    def adopt(self, library: Library, finished: int) -> None:
        """Take the first submaps of `library` as the finished ones; they load when needed."""
        self.finished, self._library = finished, library
        self._copies = dict.fromkeys(range(finished), library)
        self._resident = {i: submap for i, submap in self._resident.items() if i < finished}

    def leave_libraries(self) -> None:
        """Stop depending on run folders, one of which is about to be removed."""
        for index, library in list(self._copies.items()):
            if index in self._resident:
                del self._copies[index]
            elif library is not self._overflow:
                self._copy(index, self._overflow)

    def _copy(self, index: int, archive: Archive) -> None:
        archive.write_submap(index, self.submap(index).arrays())
        self._copies[index] = archive

    def submap(self, index: int) -> Submap:
        """A finished one, or a later one of an adopted library. It is valid until the next."""
        if index in self._resident:
            return self._resident[index]
        arrays = self._copies.get(index, self._library).read_submap(index)
        self._spare = submap = Submap.loaded(self.head.layout, arrays, self._spare)
        if self.resident_bytes + submap.nbytes <= self._budget:
            self._resident[index], self._spare = submap, None
        return submap


class _ScratchArchive:
    """For a simulation without a run folder: temporary files, made only when they are needed.

    Each rank has its own, with holes for the others' rows.
    """

    def __init__(self) -> None:
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def write_submap(self, index: int, arrays: Arrays) -> None:
        self._path(index).mkdir(exist_ok=True)
        for name, array in arrays.items():
            kind = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
            with (self._path(index) / f"{name}.npy").open("wb") as file:
                np.lib.format.write_array_header_1_0(file, kind)
                start, size = file.tell(), array.dtype.itemsize
                for first, piece in pieces_of(array):
                    file.seek(start + size * first)
                    file.write(piece.tobytes())
                file.truncate(start + size * array.size)

    def read_submap(self, index: int) -> StoredArrays:
        return {path.stem: np.load(path, "r") for path in self._path(index).iterdir()}

    def _path(self, index: int) -> Path:
        self._folder = self._folder or tempfile.TemporaryDirectory(prefix="taichi-cmm-")
        return Path(self._folder.name, str(index))
