"""What the commands that read a run have in common."""

import argparse
import os
from pathlib import Path

from ..errors import InputError
from ..grid import Pair
from ..inputs.values import pair, positive
from ..runs.run import DEVICE_OPTIONS, Run
from .plugin import load_model


def open_run(flags: argparse.Namespace, path: Path | None = None) -> Run:
    device = {key: getattr(flags, key) for key in DEVICE_OPTIONS if getattr(flags, key, None)}
    return Run(path or flags.run, model=load_model(flags.model), **device)


def one_field(run: Run, flags: argparse.Namespace) -> str:
    if len(flags.field or ()) > 1:
        raise InputError(f"--field is given {len(flags.field)} times; this command takes one.")
    return run.model.chosen_fields(flags.field)[-1]


def view_of(run: Run, flags: argparse.Namespace) -> tuple[Pair | None, float | None]:
    """The centre and the width."""
    center = None if flags.center is None else pair(flags.center, "center")
    width = None if flags.width is None else positive(flags.width, "width")
    if flags.at_maximum:
        name = run.model.chosen_fields(flags.field)[-1]
        center = run.seek(flags.time).peak(name, center, None if center is None else width)
    return center, width


def output(path: Path, suffixes: tuple[str, ...], run: Run) -> Path:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"-o {path}: the name must end in one of {', '.join(suffixes)}.")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"-o {path}: name a file in a folder that exists and can be written to.")
    if path.suffix != ".png" and path.resolve() in map(Path.resolve, run.folder.own_files()):
        raise InputError(f"-o {path} is one of the run's own files. Choose another name.")
    return path
