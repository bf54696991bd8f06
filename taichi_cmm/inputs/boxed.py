"""Arrays between walls: where their rows lie, and what they are on the walls themselves.

*Boxed* values are those at evenly spaced nodes from one wall to the other, both included.
"""

import math
from typing import NamedTuple

import numpy as np

from ..grid import Array
from . import samples

ORDER = 6  # of the differences that show whether the values go on smoothly into their image
KINK = 3  # times those inside the box: then they do not, and a Fourier series would ring
CLEARLY = 0.1  # of the roughness that the usual reading leaves at the walls: another may be meant
RAMP_ROUND_OFF = 4e-15


class Rows(NamedTuple):
    """Where an array's rows lie along a walled axis."""

    first: float  # cells from the near wall
    last: float  # cells from the far one

    def cells(self, count: int) -> int:
        return round(count - 1 + self.first + self.last)

    def places(self, count: int) -> Array:
        """As shares of the way from wall to wall."""
        return (np.arange(count) + self.first) / self.cells(count)


LAYOUTS = BOTH_WALLS, NEAR_WALL, CENTRES, FAR_WALL = (
    Rows(0, 0),
    Rows(0, 1),
    Rows(0.5, 0.5),
    Rows(1, 0),
)


def better_rows(lines: Array, taken: Rows, sign: int, is_level: bool) -> tuple[Rows | None, bool]:
    """Another layout of `lines[row, ...]`, if the values plainly meet the walls smoothly in that
    one. Also says whether they bear out the one that is `taken`."""
    rough = {r: _roughness(_with_image(lines, r, sign, is_level)[0], r)[0] for r in LAYOUTS[:3]}
    own, noise = rough.pop(taken), 1e-6 * np.ptp(lines)
    rival = min(rough, key=rough.__getitem__)
    sizes = np.abs(lines[1:]).reshape(len(lines) - 1, -1).mean(1)
    is_symmetric = np.abs(sizes - sizes[::-1]).max() <= 1e-3 * np.ptp(sizes) + noise
    is_sure = own + noise < CLEARLY * rough[rival] or is_symmetric
    return rival if rough[rival] + noise < CLEARLY * own else None, is_sure


def boxed(lines: Array, rows: Rows, sign: int, is_level: bool, sharp: bool) -> Array:
    """`sign` is the field's parity. An odd one that `is_level` may be any constant on each wall.

    Values that have a kink or a jump at a wall follow a spline.
    """
    if rows == BOTH_WALLS:
        return lines
    if rows == FAR_WALL:
        return boxed(lines[::-1], NEAR_WALL, sign, is_level, sharp)[::-1]
    cells = rows.cells(len(lines))
    whole, levels = _with_image(lines, rows, sign, is_level, sharp)
    across, inside = _roughness(whole, rows)
    if np.abs(whole).max() <= 1e3 * RAMP_ROUND_OFF * np.abs(levels).max():  # it is just the ramp
        whole = np.zeros_like(whole)
    if not sharp and across > KINK * inside + 1e-9 * np.abs(lines).max():
        import scipy.interpolate  # slow to import

        places = rows.places(len(lines))
        spline = scipy.interpolate.make_interp_spline(places, lines, 5 if len(lines) > 5 else 3)
        return np.asarray(spline(np.linspace(0, 1, (1 + (rows == CENTRES)) * cells + 1)))
    if rows == CENTRES:
        whole = samples.shifted(whole, [0.5], sharp)
    count = len(whole) // 2 + 1
    return np.asarray(whole[:count] + _column(np.linspace(*levels, count), whole))


def vanishing(values: Array, axes: list[int]) -> Array:
    """Boxed values less the ramp between their walls', along these axes."""
    for axis in axes:
        lines = np.moveaxis(values, axis, 0)
        shares = _column(np.linspace(0, 1, len(lines)), lines)
        values = np.moveaxis(less_ramp(lines, lines[0], lines[-1], shares), 0, axis)
    return values


def less_ramp(values: Array, near: Array, far: Array, shares: Array) -> Array:
    """If they are nothing but the ramp, its round-off must not pass for a field."""
    rest = values - near - shares * (far - near)
    return np.where(np.abs(rest) > RAMP_ROUND_OFF * (np.abs(near) + np.abs(far)), rest, 0.0)


def _with_image(
    lines: Array, rows: Rows, sign: int, is_level: bool, sharp: bool = False
) -> tuple[Array, tuple[float, float]]:
    """One period, less a ramp between two levels, if the field goes on smoothly into its image."""
    cells, levels = rows.cells(len(lines)), (0.0, 0.0)
    if sign < 0 and is_level:
        levels = _levels(lines.reshape(len(lines), -1).mean(1), rows)
        ramp = levels[0] + rows.places(len(lines)) * (levels[1] - levels[0])
        lines = lines - _column(ramp, lines)
    if rows == CENTRES:
        return np.concatenate([lines, sign * lines[::-1]]), levels
    if rows == NEAR_WALL:  # the far wall gets the value that leaves no high difference there
        reach = min(3 if sharp else 16, cells)
        weights = [(-1) ** n * math.comb(2 * reach, reach - n) for n in range(reach + 1)]
        far = np.tensordot(weights[1:], lines[: -reach - 1 : -1], 1) * (1 + sign) / -weights[0]
        lines = np.concatenate([lines, far[None]])
    return np.concatenate([lines, sign * lines[-2:0:-1]]), levels


def _levels(line: Array, rows: Rows) -> tuple[float, float]:
    """What an odd function plus a constant is on each wall. They are equal unless it is plain."""

    def level(side: Array, gap: float, count: int) -> float:
        powers = np.r_[0, 1 : 2 * count - 2 : 2]
        return float(np.linalg.solve((gap + np.arange(count)[:, None]) ** powers, side[:count])[0])

    count = min(5, len(line))
    (near, far), rougher = (
        [level(side, gap, n) for side, gap in zip((line, line[::-1]), rows, strict=True)]
        for n in (count, count - 1)
    )
    doubt = 10 * np.abs(np.subtract((near, far), rougher)).sum()
    near = near if abs(near) > doubt or rows != CENTRES else 0.0
    return near, far if abs(far - near) > doubt else near


def _roughness(whole: Array, rows: Rows) -> tuple[float, float]:
    """The largest high difference that spans a wall, and the largest that does not."""
    cells = len(whole) // 2
    order = min(ORDER, cells - 1)
    rough = np.abs(np.diff(np.concatenate([whole, whole[:order]]), order, axis=0))
    rough = rough.reshape(len(whole), -1).max(1)
    spans = (np.arange(len(whole)) + rows.first) % cells + order > cells
    return float(rough[spans].max()), float(rough[~spans].max())


def _column(numbers: Array, like: Array) -> Array:
    return numbers.reshape(-1, *(1,) * (like.ndim - 1))
