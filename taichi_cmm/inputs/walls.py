"""Which axes have walls, and the conditions that a user's fields must meet on them."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError, choose, warn
from ..grid import Array, Axes, Domain, Point, point
from .data import Scalar, probe_times

REFUSED = 0.01  # of a field's size. Less of it on a wall is removed, as a wide tail may need
NOTED = {False: 1e-6, True: 1e-3}  # for a function; an array's walls may be extrapolated


def walled_axes(given: Any, setting: str, axes: Axes) -> tuple[int, ...]:
    """From "y", "xy" or ["x", "y"]."""
    names = re.findall(r"[^\s,]", given) if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or any(str(n).lower() not in [*axes] for n in names):
        raise InputError(
            f'{setting} = {given!r}: name the axes that end in walls, as in "{axes[-1]}" or '
            f'["{axes[0]}", "{axes[-1]}"]. The axes are {", ".join(axes)}.'
        )
    return tuple(sorted({axes.index(choose("axis", name, axes)) for name in names}))


def require_tangent(parts: Sequence[Scalar], key: str, is_potential: bool) -> None:
    """A vector, which is given as itself or by its potential, must not cross a wall."""
    if parts[0].domain.walls:
        parts[0].require(functools.partial(check_tangent, parts, key, is_potential), *parts[1:])


def require_along(mean: Point, key: str, domain: Domain) -> None:
    if (axis := next((axis for axis in domain.walls if mean[axis]), None)) is not None:
        raise InputError(
            f"{key} = {list(mean)} crosses {domain.wall_name(axis, 0)}. Its "
            f"{domain.axes[axis]} component must be 0."
        )


def require_inside(points: Sequence[Array], what: str, domain: Domain, remedy: str = "") -> None:
    if (is_beyond := domain.is_beyond(*points)).any():
        first = np.array([np.broadcast_to(at, is_beyond.shape)[is_beyond][0] for at in points])
        gaps = first - domain.clip(*first)
        axis = int(np.abs(gaps).argmax())
        raise InputError(
            f"{what} reaches {domain.axes[axis]} = {first[axis]:.6g}, beyond "
            f"{domain.wall_name(axis, int(gaps[axis] > 0))}. {remedy}".strip()
        )


def require_none_on_walls(parts: Sequence[Scalar], reason: str) -> None:
    for part in (part for part in parts if part.odd_axes):
        if found := next(filter(None, (misfit(part, time) for time in probe_times(part))), None):
            raise InputError(f"{found}, and {reason}. Make it zero there.")


def misfit(field: Scalar, time: float = 0.0) -> str | None:
    """Where a field that is odd, and so should be zero on its walls, is not."""
    values = field.boxed(time)
    for axis, side, wall in _on_walls(field, values):
        if (most := np.abs(wall).max()) > REFUSED * np.abs(values).max():
            return f"{field.setting} reaches {most:.3g} on {field.domain.wall_name(axis, side)}"
    return None


def uniform_part(potential: Sequence[Scalar], time: float) -> tuple[Point, float]:
    """A potential's steps from wall to wall are a mean vector along them. Also returns the constant
    that the potential of a plane has beside that."""
    domain = potential[0].domain
    slopes, constant = np.zeros((3, 3)), 0.0  # [component, axis]
    for component, part in enumerate(potential, 3 - len(potential)):
        if not part.odd_axes:
            continue
        values = part.boxed(time)
        (axis, _, near), (_, _, far), *corners = _on_walls(part, values)
        if not corners and abs(step := far.mean() - near.mean()) > 1e-12 * np.abs(values).max():
            slopes[component, axis] = step / domain.size[axis]
        constant = near.mean() - slopes[component, axis] * domain.origin[axis]
    curl = (slopes - slopes.T)[[2, 0, 1], [1, 2, 0]]
    return point(curl[: domain.dimension]), float(constant)


def check_tangent(
    parts: Sequence[Scalar], key: str, is_potential: bool, time: float, is_quiet: bool = False
) -> None:
    given = [part.boxed(time) for part in parts]
    measure: Any = np.ptp if is_potential else lambda values: np.abs(values).max()
    found = [
        (measure(wall), axis, side, part)
        for part, values in zip(parts, given, strict=True)
        for axis, side, wall in _on_walls(part, values)
    ]
    most, axis, side, part = max(found, key=lambda entry: entry[0])
    size = max(np.ptp(values) + 1e-8 * np.abs(values).max() for values in given)
    share = most / (max(size, *map(measure, given)) or 1)
    wall = part.domain.wall_name(axis, side) + f" at t = {time:g}" * part.unsteady
    problem = f"{key} crosses {wall}: its {part.domain.axes[axis]} component reaches {most:.3g}"
    remedy = "Make that zero on the walls."
    if is_potential:
        problem = f"{part.setting} varies by {most:.3g} along {wall}, so its curl may cross it"
        remedy = "Make it constant along each wall, or give the vector itself."
    if share > REFUSED:
        raise InputError(f"{problem}. {remedy}")
    if share > NOTED[part.array is not None] and not is_quiet:
        warn(f"{problem}. That is {share:.1g} of its size, and is removed.")


def _on_walls(field: Scalar, values: Array) -> list[tuple[int, int, Array]]:
    """The axis, the side and the values of each wall at which the field is odd."""
    return [(axis, side, values.take(-side, axis)) for axis in field.odd_axes for side in (0, 1)]
