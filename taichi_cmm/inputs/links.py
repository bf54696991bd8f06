"""Where an HDF5 file's links and virtual datasets lead.

HDF5 would look for the other files anywhere, and read zeros for those that it cannot open.
"""

import contextlib
import itertools
import os
from pathlib import Path, PurePosixPath
from typing import Any

import h5py

Index = tuple[int | slice, ...]  # for each axis, one place along it or all of it
MAX_HOPS = 16  # HDF5's own limit; more are taken for a loop


class Links(contextlib.ExitStack):
    """Follows them within some folders, and keeps the files open until it is closed."""

    def __init__(self, *folders: Path) -> None:
        super().__init__()
        self._folders = [folder.resolve() for folder in folders]
        self._files: dict[Path, h5py.File] = {}

    def open(self, path: Path) -> h5py.File:
        path = path.resolve()
        for locking in (None, False):  # a writer may hold the lock, or the file system have none
            with contextlib.suppress(OSError):
                if path not in self._files:
                    self._files[path] = self.enter_context(h5py.File(path, "r", locking=locking))
        if path not in self._files:  # HDF5 refuses it by name while a writer's mark is in it
            raw = self.enter_context(path.open("rb"))
            self._files[path] = self.enter_context(h5py.File(raw, "r"))
        return self._files[path]

    def follow(self, item: Any, name: str, hops: int = 0) -> Any:
        """The group or dataset of this name, from the group `item`."""
        if hops > MAX_HOPS:
            raise ValueError("the links form a loop")
        for step in PurePosixPath(name).parts:
            link = isinstance(item, h5py.Group) and step != "/" and item.get(step, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                file = self.open(self._find(link.filename, item.file))
                item = self.follow(file, link.path, hops + 1)
            elif isinstance(link, h5py.SoftLink):
                item = self.follow(item, link.path, hops + 1)
            elif link or step == "/":
                item = item[step]
            else:
                raise ValueError(f"there is no {name} in {self._path(item.file)}")
        return item

    def check_parts(self, dataset: h5py.Dataset, index: Index, hops: int = 0) -> None:
        """Whether all that the index asks for is there to be read."""
        for name, *_ in dataset.external or ():
            self._permitted(Path(name))
        if not dataset.is_virtual:
            return
        if dataset.file.driver == "fileobj":  # HDF5 would take this file for each of its parts
            raise ValueError(f"{self._path(dataset.file)} is still open in its writer")
        first = [0 if isinstance(at, slice) else at for at in index]
        sides = [n if at == slice(None) else 1 for n, at in zip(dataset.shape, index, strict=True)]
        gaps = dataset.id.get_space()
        gaps.select_hyperslab(tuple(first), tuple(sides))
        for source in dataset.virtual_sources():
            if wanted := _overlap(source.vspace, first, sides, dataset.shape):
                try:
                    self._check_part(dataset.file, source, wanted, hops)
                except (OSError, ValueError) as error:
                    raise ValueError(f"its part {source.file_name} is unusable: {error}") from None
                gaps.modify_select(wanted, h5py.h5s.SELECT_NOTB)
        if gaps.get_select_npoints():
            at = list(gaps.get_select_bounds()[0])
            raise ValueError(f"a part of {dataset.name} is missing: no file is mapped to {at}")

    def _check_part(self, whole: h5py.File, source: Any, wanted: Any, hops: int) -> None:
        with contextlib.ExitStack() as opened:
            file = whole
            if source.file_name != ".":
                file = opened.enter_context(_open_like(whole, self._find(source.file_name, whole)))
            part = self.follow(file, source.dset_name, hops)
            if not isinstance(part, h5py.Dataset) or _is_short(part, source, wanted):
                raise ValueError(f"its {source.dset_name} lacks values, as if cut off in writing")
            self.check_parts(part, (slice(None),) * part.ndim, hops + 1)

    def _path(self, file: h5py.File) -> Path:
        return next((p for p, f in self._files.items() if f == file), Path(file.filename))

    def _find(self, name: str, origin: h5py.File) -> Path:
        """In HDF5's order. A name from the working folder counts if it leads below the origin."""
        folder, path = self._path(origin).resolve().parent, Path(name)
        places = [folder / path, *[folder / path.name] * path.is_absolute()]
        places += [path] * path.resolve().is_relative_to(folder)
        for place in filter(Path.is_file, places):
            return self._permitted(place)
        raise ValueError(f"there is no file {folder / path}")

    def _permitted(self, path: Path) -> Path:
        if not any(map(path.resolve().is_relative_to, self._folders)):
            raise ValueError(
                f"{path.resolve()} is outside the folder {self._folders[0]}. Move it there, or "
                "name that file itself"
            )
        return path


def is_written(dataset: h5py.Dataset, index: Index) -> bool:
    """Whether one record among several has anything stored. HDF5 would make up the rest."""
    places = list(zip(index, dataset.shape or (), strict=True))
    if any(isinstance(at, int) and at >= side for at, side in places):
        return False
    if not dataset.chunks or all(at == slice(None) or side == 1 for at, side in places):
        return True
    starts: list[Any] = [
        range(0, side, step) if isinstance(at, slice) else [at - at % step]
        for (at, side), step in zip(places, dataset.chunks, strict=True)
    ]
    return any(dataset.id.get_chunk_info_by_coord(at).size for at in itertools.product(*starts))


def _open_like(whole: h5py.File, path: Path) -> h5py.File:
    """As HDF5 will open a part: with the settings of the virtual dataset's own file."""
    try:
        settings = whole.id.get_intent(), whole.id.get_access_plist()
        return h5py.File(h5py.h5f.open(os.fsencode(path), *settings))
    except OSError as error:
        raise ValueError(f"it is damaged, or still open in its writer ({error})") from None


def _overlap(space: Any, first: list[int], sides: list[int], shape: tuple[int, ...]) -> Any:
    """What a selection has of a box, or None."""
    common = h5py.h5s.create_simple(shape)
    common.select_hyperslab(tuple(first), tuple(sides))
    if space.get_select_type() == h5py.h5s.SEL_HYPERSLABS:
        common = space.copy()
        common.select_hyperslab(tuple(first), tuple(sides), op=h5py.h5s.SELECT_AND)
    is_empty = space.get_select_type() == h5py.h5s.SEL_NONE or not common.get_select_npoints()
    return None if is_empty else common


def _is_short(part: h5py.Dataset, source: Any, wanted: Any) -> bool:
    """Whether the wanted record of a part was never written, or the part ends before it does."""
    first, last = wanted.get_select_bounds()
    if not part.is_virtual and not part.external and not part.id.get_storage_size():
        return True
    is_aligned = part.shape[:1] == source.vspace.shape[:1] and part.ndim == len(first)
    record: Index = (first[0], *[slice(None)] * (part.ndim - 1))
    if is_aligned and first[0] == last[0] and not is_written(part, record):
        return True
    upto = (last[0] + 1, *source.vspace.shape[1:])
    needed = _overlap(source.vspace, [0] * len(upto), list(upto), upto).get_select_npoints()
    held = part.size and _overlap(source.src_space, [0] * part.ndim, list(part.shape), part.shape)
    return not held or bool(held.get_select_npoints() < needed)
