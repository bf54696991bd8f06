"""What other programs call coordinates and the components of vectors."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, canonical
from ..grid import Array, Axes
from . import units

_WORD = (
    r"grid|mesh|coor(d(inate)?)?s?|pos(ition)?s?|axis|nodes?|points?|val(ue)?s?|faces?"
    r"|cent(er|re)s?"
)
_PREFIX, _SUFFIX = rf"(n|({_WORD})_?)?", rf"(_.*|[a-w\d]{{0,2}}|{_WORD}|[^\x00-\x7f]+)"
LONGITUDE, LATITUDE = (
    rf"(nav_)?{name}(_?[tuv]|_rho)?" for name in ("lon(g|gitude)?", "lat(itude)?")
)
_ROLES = {
    "t": r"t|nt|times?|(sim|ocean|valid)_time|time_\w+",
    "z": rf"{_PREFIX}(zz?|x3){_SUFFIX}|points[:_]2",
    "y": rf"{_PREFIX}(yy?|x2){_SUFFIX}|{LATITUDE}|points[:_]1",
    "x": rf"(?!x3){_PREFIX}xx?{_SUFFIX}|{LONGITUDE}|points[:_]0",
}
COMPONENTS = {
    "velocity_x": ("u", "ux", "u_x", "vx", "v_x"),
    "velocity_y": ("v", "uy", "u_y", "vy", "v_y"),
    "velocity_z": ("w", "uz", "u_z", "vz", "v_z"),
    "magnetic_field_x": ("bx", "b_x"),
    "magnetic_field_y": ("by", "b_y"),
    "magnetic_field_z": ("bz", "b_z"),
}


def bare(name: str) -> str:
    """Without its group, its unit and its letter case."""
    return canonical(re.sub(r"\s*[(\[].*", "", name).split("/")[-1])


def roles(axes: Axes) -> tuple[str, ...]:
    """The coordinates go by x, y and z here, whatever the model calls them."""
    return tuple("xyz"[: len(axes)])


def role(name: str, axes: Axes = "xy") -> str | None:
    """Whether a name is that of one of the coordinates, by its `roles`, or of the time ("t")."""
    name = bare(name)
    if name in (*axes, "".join(axes[1::-1])):
        return "xyz"[axes.index(name)] if name in [*axes] else "y"
    known = (key for key in _ROLES if key in ("t", *roles(axes)))
    return next((key for key in known if re.fullmatch(_ROLES[key], name)), None)


def title(name: Hashable, attributes: Mapping[Hashable, Any]) -> str:
    """What tells a coordinate's role: the attributes of the CF conventions, or else its name."""
    unit, meaning = units.stated(attributes).lower(), attributes.get("standard_name")
    if meaning == "longitude" or re.fullmatch("degrees?_?e(ast)?", unit):
        return "longitude"
    if meaning == "latitude" or re.fullmatch("degrees?_?n(orth)?", unit):
        return "latitude"
    if (axis := str(attributes.get("axis", ""))) in [*"XYZT"]:
        return str(name) if re.fullmatch(f"{LONGITUDE}|{LATITUDE}", bare(str(name))) else axis
    return "time" if meaning == "time" or " since " in unit else str(name)


def roles_among(names: Iterable[str], axes: Axes) -> list[str | None]:
    """Of each name. x1 is the first coordinate, but the second where x0 and no y0 is beside it."""
    plain = [bare(name) for name in names]
    if {"x0", "x1"} <= {name[:2] for name in plain} and not any(n[:2] == "y0" for n in plain):
        plain = [re.sub(r"^x(\d)", lambda digit: f"x{int(digit[1]) + 1}", name) for name in plain]
    return [role(name, axes) for name in plain]


def columns_of(titles: Sequence[str], wanted: Iterable[str], axes: Axes, source: str) -> list[int]:
    """The one column that has each of these roles."""
    columns, found = [], roles_among(titles, axes)
    for key in wanted:
        name = dict(zip(roles(axes), axes, strict=True)).get(key, key)
        alike = [n for n, its_role in enumerate(found) if its_role == key]
        alike = [n for n in alike if bare(titles[n]) == name] or alike
        if len(alike) != 1:
            raise InputError(
                f"{source} has no {'single ' * bool(alike)}column {name}. Its columns are "
                f"{', '.join(titles)}; head them {', '.join(axes)}."
            )
        columns += alike
    return columns


def is_count(line: Array) -> bool:
    return bool(line[0] in (0, 1) and (np.diff(line) == 1).all())
