"""What the commands that read a run have in common."""

import argparse
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..cases.case import Case
from ..cases.framing import KEYS, Framing
from ..errors import InputError
from ..files import outputs
from ..inputs.values import positive
from ..inputs.windows import checked_plane
from ..runs.run import DEVICE_OPTIONS, Run
from .console import warn
from .plugin import load_model


def points_of(file: str | None, flags: argparse.Namespace) -> dict[str, Any] | None:
    if flags.decimal and not file:
        raise InputError("--decimal is the mark in a table of points. Leave it out.")
    return {"file": file, "decimal": flags.decimal} if file else None


def open_run(flags: argparse.Namespace, path: Path | None = None) -> Run:
    device = {key: getattr(flags, key) for key in DEVICE_OPTIONS if getattr(flags, key, None)}
    return Run(path or flags.run, model=load_model(flags.model), **device)


def chosen_fields(run: Run, flags: argparse.Namespace, default: list[str] | None) -> list[str]:
    return run.model.catalogue.chosen_fields(flags.field or default, getattr(flags, "flow", None))


def one_field(run: Run, flags: argparse.Namespace, default: list[str] | None = None) -> str:
    if len(flags.field or ()) > 1:
        raise InputError(f"--field is given {len(flags.field)} times; this command takes one.")
    return chosen_fields(run, flags, default)[-1]


def view_of(
    run: Run, flags: argparse.Namespace, default: list[str] | None = None
) -> dict[str, Any]:
    """The centre, the width and the plane. `default` has the fields, if the flags name none."""
    center, plane = flags.center, checked_plane(run.model.domain, flags.plane)
    width = None if flags.width is None else positive(flags.width, "width")
    if flags.at_maximum:
        name = chosen_fields(run, flags, default)[-1]
        part = center, None if center is None else width, plane
        center = run.seek(flags.time).peak(name, *part, since=flags.since)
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


def output(
    given: Path | None,
    default: Path,
    suffixes: tuple[str, ...],
    is_taken: Callable[[Path], bool] = os.path.lexists,
) -> Path:
    """The file to write. One that the user has not named is always a new one."""
    path = given or outputs.unused(default, is_taken)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"-o {path}: the name must end in one of {', '.join(suffixes)}.")
    outputs.check_replaceable(path)
    if not given and path != default:
        warn(f"{default} is there already and stays, so this is written as {path.name}.")
    return path
