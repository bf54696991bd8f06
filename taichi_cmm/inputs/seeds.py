"""Where particles are placed: at listed points, on a grid, or along a line or a circle."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..device.limits import require_memory
from ..errors import InputError, choose
from ..grid import Array, Axes, Domain
from .names import columns_of, roles, roles_among
from .values import NUMBERS, cells, decimal_mark, is_sequence, number, positive, whole
from .walls import require_inside

KEYS = ("points", "grid", "line", "circle", "count")
_LABEL = re.compile(r"(?i)(^|[_ ])(id|index|no|nr|number)\.?$|^(i|n|particle)$")  # of a column
COUNT = 200  # along a line or a circle


@dataclass(frozen=True)
class Seeds:
    points: Array  # [axis, n]
    line: tuple[float, ...] | None = None  # the coordinates of one end, then of the other
    circle: tuple[float, ...] | None = None  # those of the centre, then the radius

    def along(self, shares: Array) -> Array:
        """The points so far along the line, or round the circle, which is at one z."""
        if self.line:
            start, end = np.reshape(self.line, (2, -1, 1))
            return np.asarray(start + shares * (end - start))
        assert self.circle is not None
        (*center, radius), angles = self.circle, 2 * np.pi * shares
        ring = [np.cos(angles), np.sin(angles), np.zeros_like(angles)][: len(center)]
        return np.asarray(np.array(center)[:, None] + radius * np.array(ring))

    @property
    def shares(self) -> Array | None:
        if not self.line and not self.circle:
            return None
        return np.linspace(0, 1, self.points.shape[1], endpoint=bool(self.line))


def place(
    domain: Domain,
    points: Any = None,
    grid: Any = None,
    line: Any = None,
    circle: Any = None,
    count: Any = None,
) -> Seeds:
    if sum(given is not None for given in (points, grid, line, circle)) != 1:
        raise InputError("give the particles in one way: points, grid, line or circle.")
    if count is not None and line is None and circle is None:
        raise InputError("count is the number of points on a line or a circle. Leave it out.")
    if points is not None:
        return _inside(Seeds(domain.turned(_listed(points, domain.axes))), domain)
    if grid is not None:
        sides = cells(grid, "grid", dimension=domain.dimension)
        nodes = domain.grid(sides if isinstance(sides, tuple) else (sides,) * domain.dimension)
        require_memory(100 * nodes.points, f"grid = {grid}", "Use fewer particles.")
        return Seeds(nodes.placed(nodes.mesh()).reshape(domain.dimension, -1))
    count = whole(COUNT if count is None else count, "count", 2)
    require_memory(100 * count, f"count = {count}", "Use fewer particles.")
    blank, axes = np.empty((domain.dimension, count)), roles(domain.axes)
    if line is not None:
        curve = Seeds(blank, line=_numbers(line, "line", [a + end for end in "01" for a in axes]))
    else:
        curve = Seeds(blank, circle=_numbers(circle, "circle", [*axes, "radius"]))
        positive(curve.circle and curve.circle[-1], "the circle's radius")
    curve.points[:] = curve.along(np.asarray(curve.shares))
    return _inside(curve, domain)


def _inside(seeds: Seeds, domain: Domain) -> Seeds:
    require_inside(list(seeds.points), "a particle", domain)
    if (is_outside := domain.is_outside(*seeds.points)).any():
        first = ", ".join(f"{at:g}" for at in seeds.points[:, is_outside.argmax()])
        raise InputError(f"the particle at ({first}) lies outside the domain, {domain}.")
    return seeds


def _numbers(value: Any, setting: str, form: list[str]) -> tuple[float, ...]:
    parts = value if is_sequence(value) else [value]
    flat = [one for part in parts for one in (part if is_sequence(part) else [part])]
    if len(flat) != len(form):
        raise InputError(f"{setting} = {value!r}: expected {', '.join(form)}.")
    return tuple(number(one, setting) for one in flat)


def _listed(points: Any, axes: Axes) -> Array:
    name = "points"
    if isinstance(points, str | os.PathLike | Mapping):
        name, points = _read(points if isinstance(points, Mapping) else {"file": points}, axes)
    elif hasattr(points, "columns"):  # a table of pandas
        points = _coordinates(points, axes, name)
    try:
        values = np.atleast_2d(np.array(points, float))
    except (ValueError, TypeError):
        row = NUMBERS[len(axes)]
        raise InputError(f"{name} must hold numbers, a row of {row} for each point.") from None
    if values.ndim != 2 or values.shape[1] != len(axes) or not values.size:
        raise InputError(
            f"{name} has shape {np.shape(points)}; expected a row of {' and '.join(axes)} for "
            f"each point, (n, {len(axes)})."
        )
    if not np.isfinite(values).all():
        first = np.argwhere(~np.isfinite(values))[0, 0]
        raise InputError(
            f"{name}: point {first + 1} is NaN or infinite. Give it a place, or drop it."
        )
    return np.ascontiguousarray(values.T)


def _read(given: Mapping[str, Any], axes: Axes) -> tuple[str, Any]:
    from . import sources, tables  # pandas is slow to import

    keys = {choose("key of points", key, ("file", "decimal")): v for key, v in given.items()}
    path, decimal = Path(str(keys.get("file"))).expanduser(), decimal_mark(keys.get("decimal"))
    with sources.reading(f"cannot read the points in {path}"):
        if path.suffix.lower() == ".npy":
            return str(path), np.load(path, allow_pickle=False)
        table = tables.cells_of(sources.read_text(path), str(path), axes)
        first, others = list(table.iloc[0]), table.iloc[1:].to_numpy().ravel()
        is_numbered = first == [*"012"[: len(first)]] and not any(table.columns)
        if is_numbered and len(others) and not any(map(str.isdecimal, others)):
            raise InputError(
                f"{path} starts with {', '.join(first)}, which may be a point, or the numbers that "
                f"pandas gives to columns. Start it with the header {','.join(axes)}."
            )
        return str(path), tables.numbers_in(
            _coordinates(table, axes, str(path)), str(path), decimal
        )


def _coordinates(table: Any, axes: Axes, name: str) -> Any:
    """If a title says what any of its columns is, each coordinate needs one."""
    titles = list(map(str, table.columns))
    roles_found = [*roles_among(titles, axes), *roles_among(titles, "xyz")]
    if not any(roles_found) and not any(map(_LABEL.search, titles)):
        return table
    return table.iloc[:, columns_of(titles, roles(axes), axes, name)]
