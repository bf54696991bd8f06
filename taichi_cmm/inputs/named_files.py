"""The files that a case names for a field, with what it says of them."""

import glob
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

from ..errors import InputError, choose
from ..grid import Axes
from .values import decimal_mark, is_sequence, switch, whole

FILE_NAME = re.compile(r"\.[a-z][a-z\d]{1,4}$", re.IGNORECASE)


@dataclass(frozen=True)
class Choice:
    """What the user has said about a file: the other keys of `{file = ...}`."""

    variable: Any = None  # its name, or one for each component
    axes: str | None = None
    time: Any = None
    index: Any = None
    level: int | None = None  # which of its depths
    coordinates: Any = True  # or False, or the names of their variables
    endpoint: bool | str | None = None  # whether its rows reach the far end, or along which axes
    centered: bool | str | None = None  # likewise, whether they lie in the middle of their cells
    decimal: str | None = None
    units: str | None = None  # of a velocity, in place of the file's

    @property
    def is_one_time(self) -> bool:
        return self.time is not None or self.index is not None


KEYS = ("file", *(field.name for field in fields(Choice)))


@dataclass(frozen=True)
class Files:
    name: str  # of one, or a pattern
    folder: Path  # at which that starts
    key: str
    choice: Choice

    @classmethod
    def checked(cls, table: Mapping[str, Any], key: str, folder: Path, axes: Axes) -> Self:
        from .sources import SUFFIXES  # xarray is slow to import

        spec = {choose(f"key in the table of {key},", k, KEYS): v for k, v in table.items()}
        name, wanted = spec.pop("file", None), spec.get("variable", "")
        listed = wanted if isinstance(wanted, list | tuple) else [wanted]
        if not isinstance(name, str | Path) or not all(isinstance(n, str) for n in listed):
            raise InputError(
                f'{key}: a table needs text for its file, as in {{file = "{key}.npy"}}.'
            )
        name = str(name).strip().replace("\\", "/")
        if Path(name).suffix.lower() not in SUFFIXES:
            raise InputError(f"{key} = {name!r}: array files end in {', '.join(SUFFIXES)}.")
        if is_sequence(lines := spec.get("coordinates")) and len(lines) != len(axes):  # type: ignore[arg-type]
            raise InputError(
                f'{key}: coordinates names a variable for each axis, as in ["xc", "yf"].'
            )
        spec["decimal"] = decimal_mark(spec.get("decimal"))
        if "level" in spec:
            spec["level"] = whole(spec["level"], "level", 0)
        for flag in {"endpoint", "centered", "coordinates"} & spec.keys():
            names_axes = isinstance(spec[flag], str) and {*spec[flag]} <= {*"".join(axes)}
            if not (is_sequence(lines) if flag == "coordinates" else names_axes):
                spec[flag] = switch(spec[flag], flag)
        return cls(name, folder, key, Choice(**spec))

    @property
    def path(self) -> Path:
        return self.folder / Path(self.name).expanduser()

    def paths(self) -> list[Path]:
        """A file may have a name that looks like a pattern."""
        if self.path.exists() or not glob.has_magic(self.name):
            return [self.path]
        pattern = str(Path(self.name).expanduser())
        found = glob.glob(pattern, root_dir=self.folder, recursive=True)  # noqa: PTH207
        if not found:
            raise InputError(f"{self.key}: no file matches {self.path}.")
        return [self.folder / name for name in sorted(found)]

    def read(self, axes: Axes) -> Any:
        """As a field at one time."""
        from .arrays import read_array

        return read_array(self.path, self.key, self.choice, axes, self.folder)


def as_files(data: Any, key: str, axes: Axes) -> Any:
    """What Python gives in the forms of a case file. All else stays as it is."""
    if isinstance(data, list | tuple) and len(data) == len(axes):
        return [as_files(part, f"{key}_{n}", axes) for part, n in zip(data, "xyz", strict=False)]
    if isinstance(data, Path) or (isinstance(data, str) and FILE_NAME.search(data.strip())):
        data = {"file": data}
    return Files.checked(data, key, Path(), axes) if isinstance(data, dict) else data


def read_files(data: Any, axes: Axes) -> Any:
    if isinstance(data, list):
        return [read_files(part, axes) for part in data]
    return data.read(axes) if isinstance(data, Files) else data
