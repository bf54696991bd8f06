"""Files that all ranks write at once, each its own parts, and that each reads only in part."""

import contextlib
import io
import os
import secrets
import weakref
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..device.ranks import Communicator
from ..device.split import Split, StoredArrays, pieces_of
from ..grid import Array
from .safe import FORMAT, FORMAT_VERSION, Hdf5, look_again, open_hdf5, partial_of, replacing

SMALL = 2**16  # bytes of an array that is read at once


def write_hdf5(
    path: Path,
    attributes: Mapping[str, Any],
    arrays: Mapping[str, Array | Split],
    ranks: Communicator | None = None,
) -> None:
    """The first rank lays the file out. It takes the old one's place once all parts are on disk."""
    ranks, image = ranks or Communicator(), _Image()
    splits = {name: array for name, array in arrays.items() if isinstance(array, Split)}
    # With a name that had been used before, NFS could give another machine the last file.
    tag = f"-{int(ranks.of_root(secrets.randbits(48))):012x}"
    partial = partial_of(path, tag)
    with replacing(path, tag) if ranks.is_root else contextlib.nullcontext():
        starts = [0] * len(splits)
        if ranks.is_root:
            starts = _lay_out(image, attributes, arrays)
            partial.write_bytes(b"")
            write_at(partial, image.writes)
            os.truncate(partial, image.length)
        starts = ranks.of_root(starts).tolist()
        placed = (
            _placed(*pair, pair[1].dtype) for pair in zip(starts, splits.values(), strict=True)
        )
        write_at(partial, (piece for pieces in placed for piece in pieces))
        ranks.barrier()


def append_record(
    path: Path, numbers: list[float], fields: Iterable[Split], ranks: Communicator
) -> int:
    """Add all of a NetCDF record of doubles or none of it, and return the file's new length."""
    length, double = int(ranks.of_root(ranks.is_root and path.stat().st_size)), np.dtype(">f8")
    parts: list[Array | Split] = [np.array(numbers), *fields]
    *starts, end = np.cumsum([length, *(8 * part.size for part in parts)]).tolist()
    own = list(zip(starts, parts, strict=True))[not ranks.is_root :]
    try:
        write_at(path, (piece for start, part in own for piece in _placed(start, part, double)))
    except OSError:
        os.truncate(path, length)
        raise
    ranks.barrier()
    return int(end)


def write_at(path: Path, pieces: Iterable[tuple[int, Any]]) -> None:
    """Bytes at places in a file, which are on the disk when it returns."""
    look_again(path)
    with path.open("r+b") as file:
        for start, content in pieces:
            file.seek(start)
            # Without a lock, NFS may write whole pages, over a neighbour's part.
            with contextlib.suppress(OSError, AttributeError):
                os.lockf(file.fileno(), os.F_TLOCK, len(content))
            file.write(content)
        file.flush()
        os.fsync(file.fileno())


def arrays_in(file: Hdf5, group: str = "/", at_once: bool = False) -> StoredArrays:
    """Unless they are wanted `at_once`, large ones stay in the file until they are sliced."""
    datasets = {name: item for name, item in file[group].items() if isinstance(item, h5py.Dataset)}
    return {
        name: item[...] if at_once or item.nbytes <= SMALL else _OnDisk(file, item)
        for name, item in datasets.items()
    }


class _OnDisk:
    """It holds its file open, since a newer one may take that one's name."""

    def __init__(self, file: Hdf5, dataset: h5py.Dataset) -> None:
        self._path, self._held = file.path, os.dup(file.descriptor)
        self._name, self.shape = dataset.name, dataset.shape
        weakref.finalize(self, os.close, self._held)

    def __getitem__(self, key: Any) -> Array:
        with open_hdf5(self._path, held=self._held) as file:
            return np.asarray(file[self._name][key])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype)


def _placed(start: int, array: Array | Split, dtype: np.dtype[Any]) -> Iterable[tuple[int, Any]]:
    for first, piece in pieces_of(array):
        if piece.size:
            content = np.ascontiguousarray(piece, dtype).reshape(-1).view(np.uint8)
            yield start + first * dtype.itemsize, content


def _lay_out(
    image: "_Image", attributes: Mapping[str, Any], arrays: Mapping[str, Array | Split]
) -> list[int]:
    """Returns where the room for each `Split` starts."""
    room, starts = h5py.h5p.create(h5py.h5p.DATASET_CREATE), []
    room.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    room.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    with h5py.File(image, "w") as file:
        file.attrs.update({"format": FORMAT, "format_version": FORMAT_VERSION, **attributes})
        for name, array in arrays.items():
            if isinstance(array, Split):
                dataset = file.create_dataset(name, array.shape, array.dtype, dcpl=room)
                starts.append(dataset.id.get_offset())
            else:
                file[name] = array
    return starts


class _Image(io.RawIOBase):
    """What HDF5 writes, kept in memory. It could not close a real file cleanly on a full disk."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.length = self._place = 0

    def seek(self, offset: int, whence: int = 0) -> int:
        self._place = offset + (0, self._place, self.length)[whence]
        return self._place

    def write(self, content: Any) -> int:
        self.writes.append((self._place, content := bytes(content)))
        self.length = max(self.length, self.seek(len(content), 1))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        found = bytearray(len(buffer))
        for start, content in self.writes:
            part = content[max(0, self._place - start) : max(0, self._place + len(found) - start)]
            first = max(0, start - self._place)
            found[first : first + len(part)] = part
        buffer[:] = found
        self.seek(len(found), 1)
        return len(found)

    def truncate(self, size: int | None = None) -> int:
        self.length = self._place if size is None else size
        return self.length
