"""A flow's stack of submaps, and the store that holds the finished ones."""

import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from ..device.split import Arrays, StoredArrays, pieces_of
from .layout import Layout
from .submap import Submap


class Library(Protocol):
    """Where finished submaps are found when they are not in memory."""

    def read_submap(self, index: int) -> StoredArrays: ...


class Archive(Library, Protocol):
    def write_submap(self, index: int, arrays: Arrays) -> None: ...


@dataclass(frozen=True)
class Stack:
    """One flow's submaps. They may differ in their grids."""

    head: Submap  # the one that grows
    finished: tuple[int, ...] = ()  # their numbers in the `Store`, the oldest first

    def __len__(self) -> int:
        return len(self.finished) + 1


class Store:
    """The finished submaps of all flows, in memory as far as a budget allows. None ever changes."""

    def __init__(self, budget: float) -> None:
        self.archive: Archive | None = None  # gets each submap as it is finished
        self._budget = budget
        self._resident: dict[int, Submap] = {}
        self._copies: dict[int, Library] = {}
        self._overflow = _ScratchArchive()
        self._library: Library = self._overflow
        self._spare: Submap | None = None  # into whose tables submaps stream

    @property
    def resident_bytes(self) -> int:
        return sum(submap.nbytes for submap in self._resident.values())

    def limit(self, budget: float) -> None:
        """From the next submap on."""
        self._budget = min(self._budget, budget)

    def get(self, number: int, layout: Layout) -> Submap:
        """It has the sources of `layout`, on grids of its own. It is valid until the next."""
        if number in self._resident:
            return self._resident[number]
        arrays = self._copies.get(number, self._library).read_submap(number)
        self._spare = submap = Submap.loaded(layout, arrays, self._spare)
        if self.resident_bytes + submap.nbytes <= self._budget:
            self._resident[number], self._spare = submap, None
        return submap

    def newest_first(self, stack: Stack) -> Iterator[Submap]:
        """In the order of a walk. Each is valid until the next one is asked for."""
        yield stack.head
        for number in reversed(stack.finished):
            yield self.get(number, stack.head.layout)

    def put(self, number: int, submap: Submap) -> None:
        for table in submap.tables:  # a walk needs no margins
            table.set_margin(0)
        self._resident[number] = submap
        self._copies.pop(number, None)
        if self.archive is not None:
            self._copy(number, submap.layout, self.archive)
        while self.resident_bytes > self._budget:
            oldest = min(self._resident)
            if oldest not in self._copies:
                self._copy(oldest, submap.layout, self._overflow)
            del self._resident[oldest]

    def copy_to(self, archive: Archive, stacks: Iterable[Stack]) -> None:
        for stack in stacks:
            for number in stack.finished:
                self._copy(number, stack.head.layout, archive)

    def adopt(self, library: Library, count: int) -> None:
        """Takes the first submaps of `library` as the finished ones. They load when needed."""
        self._library, self._copies = library, dict.fromkeys(range(count), library)
        self._resident = {n: submap for n, submap in self._resident.items() if n < count}

    def leave_libraries(self, stacks: Iterable[Stack]) -> None:
        """Stops depending on run folders, one of which is about to be removed."""
        for stack in stacks:
            for number in stack.finished:
                if number in self._resident:
                    self._copies.pop(number, None)
                elif self._copies[number] is not self._overflow:
                    self._copy(number, stack.head.layout, self._overflow)

    def _copy(self, number: int, layout: Layout, archive: Archive) -> None:
        archive.write_submap(number, self.get(number, layout).arrays())
        self._copies[number] = archive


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
