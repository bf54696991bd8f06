"""Which files belong to a run. A name proves nothing, so most of them carry the run's id."""

import contextlib
import json
import re
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError
from .safe import PARTIAL, open_hdf5

IDENTITY, CHECKPOINT, SETTINGS = "run.h5", "checkpoint.h5", "settings.toml"
DIAGNOSTICS, SNAPSHOTS, PARTICLES = "diagnostics.csv", "snapshots.nc", "particles.nc"
FIGURES = ("fields.png", "invariants.png")
NUMBERED = SUBMAPS, HEADS, FRAMES = "submaps", "heads", "frames"
STAGING = ".partial.run"  # a folder, in which a run starts that is to replace another

_ALWAYS = (CHECKPOINT, SETTINGS, DIAGNOSTICS, SNAPSHOTS, IDENTITY)
_FIGURE = re.compile("|".join(name.replace(".", r"(-\d+)?\.") for name in FIGURES))
_HEADER = 2**16  # bytes, within which a file has the id


def holds_run(folder: Path) -> bool:
    return _id_of(folder) is not None


def own_files(folder: Path) -> list[Path]:
    """Those that the run in this folder wrote, its identity last. None if there is no run."""
    run_id = _id_of(folder)
    found = (path for path in _named_like_a_runs(folder) if _is_own(path, folder, run_id))
    return sorted(found, key=lambda path: path.name == IDENTITY)


def in_the_way(folder: Path, has_particles: bool) -> list[Path]:
    """Other files, under names that a run here would write to."""
    needed, run_id = (*_ALWAYS, *[PARTICLES] * has_particles), _id_of(folder)
    return [
        path
        for path in _named_like_a_runs(folder)
        if path.name in needed or (path.parent != folder and not PARTIAL.match(path.name))
        if not _is_own(path, folder, run_id)
    ]


def owner_of(path: Path) -> Path | None:
    """The folder of the run that wrote a file, under whatever name that is reached."""
    for folder in path.resolve().parents[:2] if path.is_file() else ():
        for other in filter(Path.is_file, _named_like_a_runs(folder)):
            if other.samefile(path) and _is_own(other, folder, _id_of(folder)):
                return folder
    return None


def _named_like_a_runs(folder: Path) -> Iterator[Path]:
    for kind in NUMBERED:
        paths = (folder / kind).glob("*.h5")
        yield from (p for p in paths if re.fullmatch(r"\d{6,}\.h5", PARTIAL.sub("", p.name)))
    for path in folder.glob("*"):
        if (name := PARTIAL.sub("", path.name)) in (*_ALWAYS, PARTICLES) or _FIGURE.fullmatch(name):
            yield path


def _id_of(folder: Path) -> str | None:
    with contextlib.suppress(InputError), open_hdf5(folder / IDENTITY) as file:
        return str(file.attrs["run_id"])
    return None


def _is_own(path: Path, folder: Path, run_id: str | None) -> bool:
    if run_id is None or not path.is_file():
        return False
    # The two tables have no place for an id. No run starts where their names are taken.
    if path.name in (IDENTITY, SETTINGS, DIAGNOSTICS) or PARTIAL.match(path.name):
        return True
    with contextlib.suppress(OSError, InputError), path.open("rb") as file:
        if run_id.encode() in (header := file.read(_HEADER)):
            return True
        if path.suffix == ".h5":  # HDF5 may keep it further on
            with open_hdf5(path, run_id):
                return True
        if path.name == PARTICLES and b"taichi-cmm" in header:  # formats up to 4 may lack it here
            with open_hdf5(folder / CHECKPOINT, run_id) as checkpoint:
                return bool(json.loads(checkpoint.attrs["ledger"]).get("particles_records"))
    return False
