"""What the commands that read a run have in common."""

import argparse
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..cases.case import Case
from ..cases.framing import KEYS, Framing
from ..errors import InputError
from ..inputs.values import positive
from ..inputs.windows import checked_plane
from ..runs.run import DEVICE_OPTIONS, Run
from .plugin import load_model


def open_run(flags: argparse.Namespace, path: Path | None = None) -> Run:
    device = {key: getattr(flags, key) for key in DEVICE_OPTIONS if getattr(flags, key, None)}
    return Run(path or flags.run, model=load_model(flags.model), **device)


def one_field(run: Run, flags: argparse.Namespace, default: list[str] | None = None) -> str:
    if len(flags.field or ()) > 1:
        raise InputError(f"--field is given {len(flags.field)} times; this command takes one.")
    return run.model.chosen_fields(flags.field or default)[-1]


def view_of(
    run: Run, flags: argparse.Namespace, default: list[str] | None = None
) -> dict[str, Any]:
    """The centre, the width and the plane. `default` has the fields, if the flags name none."""
    center, plane = flags.center, checked_plane(run.model.domain, flags.plane)
    width = None if flags.width is None else positive(flags.width, "width")
    if flags.at_maximum:
        name = run.model.chosen_fields(flags.field or default)[-1]
        center = run.seek(flags.time).peak(name, center, None if center is None else width, plane)
    return {"center": center, "width": width, "plane": plane}


def framing_of(case: Case, flags: argparse.Namespace) -> Framing:
    """The case's, under the flags. One that chooses a part of the domain sets aside its own."""
    given = {key: value for key in KEYS if (value := getattr(flags, key, None)) is not None}
    own = case.framing
    if given.get("volume", own.volume and "plane" not in given) != own.volume:
        own = Framing(own.fields)
    elif given.keys() & {"center", "width", "plane"} or getattr(flags, "at_maximum", False):
        own = replace(own, center=None, width=None, plane=None)
    if fields := getattr(flags, "field", None):
        given["fields"] = fields
    return Framing.checked(case.model, own.section | given)


def output(path: Path, suffixes: tuple[str, ...], run: Run) -> Path:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"-o {path}: the name must end in one of {', '.join(suffixes)}.")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"-o {path}: name a file in a folder that exists and can be written to.")
    if path.suffix != ".png" and path.resolve() in map(Path.resolve, run.folder.own_files()):
        raise InputError(f"-o {path} is one of the run's own files. Choose another name.")
    return path
