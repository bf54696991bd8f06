"""The records of a flow: where each is, and when. They are read only as they are needed.

A run folder keeps this, with the first record. So its maps can be read without the files.
"""

import contextlib
import json
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ..errors import InputError, InputWarning, NotStoredError
from ..grid import Array
from .clock import Clock
from .named_files import Choice

BLOCKS, BLOCK = 64, 2**16  # of a file, and their bytes: a larger one is known by so much of it


class Place(NamedTuple):
    """Of a variable's record."""

    file: str  # "" if Python has given the array
    variable: str
    row: int | None  # along its time, if it has that dimension


@dataclass
class Records:
    key: str  # "velocity" or "stream_function"
    first: list[Any] = field(repr=False)  # each component, as a `DataArray` with the model's axes
    clock: Clock = field(repr=False)
    places: list[list[Place]] = field(repr=False)  # [variable][record]
    choices: list[Choice] = field(repr=False)  # for each variable
    factors: list[float]  # for each component, to lengths in a unit of time
    lengths: list[float]  # of a unit of each coordinate, unless those are degrees
    is_spherical: bool
    checksums: dict[str, int] = field(repr=False)  # by file
    folder: str = ""  # within which links are followed
    held: Sequence[Any] = field(default=(), repr=False)  # the variables that Python has given
    _checked: set[str] = field(default_factory=set, repr=False)

    @property
    def axes(self) -> str:
        return "xyz"[: self.first[0].ndim]

    def read(self, number: int) -> list[Any]:
        """Each component."""
        if not number:
            return self.first
        found = []
        with contextlib.ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings(action="ignore", category=InputWarning))
            opened: dict[str, Any] = {}
            for n, (places, choice) in enumerate(zip(self.places, self.choices, strict=True)):
                place = places[number]
                if place.file not in opened:
                    opened[place.file] = stack.enter_context(self._opened(place.file, choice))
                arrays = opened[place.file] if place.file else {place.variable: self.held[n]}
                found += components(arrays, place, choice, self.axes)
        for own, first in zip(found, self.first, strict=False):
            if len(found) != len(self.first) or not _has_grid_of(own, first):
                raise InputError(f"{own.called} has another grid than {first.called}.")
        return found

    def require_sources(self) -> None:
        """Before a run goes on."""
        for file in {place.file: None for places in self.places for place in places[1:]}:
            self._require(file)

    def parameters(self) -> dict[str, Any]:
        """They are the same wherever the files lie."""
        data = (np.nan_to_num(part.values).tobytes() for part in self.first)
        files = {f"file {Path(file).name}": own for file, own in self.checksums.items()}
        whole = [*map(zlib.crc32, data)], self.clock, self.factors
        return dict(sorted(files.items())) | {self.key: whole}

    def stored(self) -> dict[str, Array]:
        about = {key: getattr(self, key) for key in _PLAIN}
        about |= {"clock": asdict(self.clock), "choices": [asdict(own) for own in self.choices]}
        about["attributes"] = [part.attrs for part in self.first]
        text = json.dumps(about, default=lambda value: np.asarray(value).tolist())
        arrays = {"about": np.frombuffer(text.encode(), np.uint8)}
        for n, part in enumerate(self.first):
            arrays[f"part_{n}"] = part.values
            arrays |= {f"part_{n}_{axis}": line.values for axis, line in part.coords.items()}
        return arrays

    @classmethod
    def loaded(cls, arrays: Mapping[str, Array]) -> Self:
        import xarray  # slow to import

        about, first = json.loads(arrays["about"].tobytes()), []
        for n, attributes in enumerate(about["attributes"]):
            axes = "xyz"[: arrays[f"part_{n}"].ndim]
            lines = {a: arrays[f"part_{n}_{a}"] for a in axes if f"part_{n}_{a}" in arrays}
            first.append(xarray.DataArray(arrays[f"part_{n}"], lines, [*axes], attrs=attributes))
        about["places"] = [[Place(*place) for place in own] for own in about["places"]]
        return cls(
            first=first,
            clock=Clock(**about["clock"] | {"records": tuple(about["clock"]["records"])}),
            choices=[Choice(**own) for own in about["choices"]],
            **{key: about[key] for key in _PLAIN},
        )

    @contextlib.contextmanager
    def _opened(self, file: str, choice: Choice) -> Iterator[Any]:
        from .sources import open_file

        self._require(file)
        if not file:
            yield None
            return
        with open_file(Path(file), self.axes, Path(self.folder), choice.decimal) as arrays:
            yield arrays

    def _require(self, file: str) -> None:
        if not file and not self.held:
            raise NotStoredError(
                f"this needs the arrays that Python gave as {self.key}, which a run folder does "
                "not hold. Pass the model again: open_run(path, model=...) or "
                "resume(path, model=...)."
            )
        if file and (file not in self._checked or not Path(file).is_file()):
            is_there = Path(file).is_file()
            if not is_there or checksum(Path(file)) != self.checksums[file]:
                problem = "has changed since the run began" if is_there else "is missing"
                raise NotStoredError(
                    f"{file}, of the run's {self.key}, {problem}. Restore it. If the series has "
                    "moved, pass its case: resume(path, model=load_case(...).model)."
                )
            self._checked.add(file)


_PLAIN = ("key", "places", "factors", "lengths", "is_spherical", "checksums", "folder")


def components(arrays: Mapping[str, Any], place: Place, choice: Choice, axes: str) -> list[Any]:
    """Those that a variable has, in one record."""
    from .arrays import field_of

    array = arrays[place.variable]
    if not choice.is_one_time:
        choice = replace(choice, index=place.row)
    beside = dict(arrays) if place.file else {str(n): line for n, line in array.coords.items()}
    found = field_of(place.file or f"the array {place.variable}", array, beside, choice, axes)
    return list(found) if "component" in found.dims else [found]


def checksum(path: Path) -> int:
    size = path.stat().st_size
    total = zlib.crc32(str(size).encode())
    with path.open("rb") as file:
        for start in np.linspace(0, max(size - BLOCK, 0), min(BLOCKS, size // BLOCK + 1)):
            file.seek(int(start))
            total = zlib.crc32(file.read(BLOCK), total)
    return total


def _has_grid_of(array: Any, other: Any) -> bool:
    if array.shape != other.shape or array.coords.keys() != other.coords.keys():
        return False
    lines = ((array[axis].values, other[axis].values) for axis in other.coords)
    return all(np.allclose(one, two, 0, 0.01 * np.diff(two).min()) for one, two in lines)
