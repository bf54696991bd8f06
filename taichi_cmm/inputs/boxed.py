"""Arrays between walls: where their rows lie, and what they are on the walls themselves.

*Boxed* values are those at evenly spaced nodes from one wall to the other, both included.
"""

import math
from typing import NamedTuple

import numpy as np

from ..grid import Array, Domain, Parity
from . import samples

ORDER = 6  # of the differences that show whether the values go on smoothly into their image
KINK = 3  # times those inside the box: then they do not, and a Fourier series would ring
CLEARLY = 0.1  # of the roughness that the usual reading leaves at the walls: another is then meant
RAMP_ROUND_OFF = 4e-15


class Rows(NamedTuple):
    """Where an array's rows lie along a walled axis."""

    is_centred: bool  # in the cells, or else the first is on the near wall
    has_far_wall: bool

    def cells(self, count: int) -> int:
        return count - self.has_far_wall


BOTH_WALLS, NEAR_WALL, CENTRES = Rows(False, True), Rows(False, False), Rows(True, False)


def likeliest_rows(
    lines: Array, sign: int, is_level: bool, has_far_wall: bool | None
) -> tuple[Rows, bool]:
    """Of `lines[row, ...]` without coordinates. An odd count has both walls, unless the values
    plainly meet the walls smoothly in another reading. Also says if that is sure. `boxed` has the
    other arguments."""
    options = {None: (NEAR_WALL, BOTH_WALLS, CENTRES), False: (NEAR_WALL, CENTRES)}
    readings = options.get(has_far_wall, (BOTH_WALLS,))
    usual = BOTH_WALLS if len(lines) % 2 and BOTH_WALLS in readings else readings[0]
    rough = {r: _roughness(_with_image(lines, r, sign, is_level)[0], r)[0] for r in readings}
    best = min(rough, key=rough.__getitem__)
    noise = 1e-6 * np.ptp(lines)
    if rough[best] + noise < CLEARLY * rough[usual]:
        return best, True
    is_smoothest = all(rough[usual] + noise < CLEARLY * rough[r] for r in readings if r != usual)
    sizes = np.abs(lines[1:]).reshape(len(lines) - 1, -1).mean(1)
    is_symmetric = np.abs(sizes - sizes[::-1]).max() <= 1e-3 * np.ptp(sizes) + noise
    return usual, usual == BOTH_WALLS or has_far_wall is False or is_smoothest or is_symmetric


def boxed(lines: Array, rows: Rows, sign: int, is_level: bool, sharp: bool, finest: int) -> Array:
    """`sign` is the field's parity. An odd one that `is_level` may be any constant on each wall.

    Values that have a kink or a jump at a wall follow a spline to the `finest` number of cells.
    """
    cells = rows.cells(len(lines))
    whole, levels = _with_image(lines, rows, sign, is_level, sharp)
    across, inside = _roughness(whole, rows)
    if np.abs(whole).max() <= 1e3 * RAMP_ROUND_OFF * np.abs(levels).max():  # it is just the ramp
        whole = np.zeros_like(whole)
    if not sharp and across > KINK * inside + 1e-9 * np.abs(lines).max():
        import scipy.interpolate  # slow to import

        if rows == BOTH_WALLS and cells >= finest:
            return lines
        places = (np.arange(len(lines)) + rows.is_centred / 2) / cells
        spline = scipy.interpolate.make_interp_spline(places, lines, 5 if len(lines) > 5 else 3)
        return np.asarray(spline(np.linspace(0, 1, max(finest, cells) + 1)))
    if rows.is_centred:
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


def unfolded(values: Array, domain: Domain, parity: Parity) -> Array:
    """Boxed values with their images. A jump at a wall has the mean of its two sides there."""
    for axis in domain.walls:
        lines = np.moveaxis(values, axis, 0)
        whole = np.concatenate([lines, parity[axis] * lines[-2:0:-1]])
        whole[[0, len(lines) - 1]] *= parity[axis] > 0
        values = np.moveaxis(whole, 0, axis)
    return np.ascontiguousarray(values)


def _with_image(
    lines: Array, rows: Rows, sign: int, is_level: bool, sharp: bool = False
) -> tuple[Array, tuple[float, float]]:
    """One period, less a ramp between two levels, if the field goes on smoothly into its image."""
    cells, levels = rows.cells(len(lines)), (0.0, 0.0)
    if sign < 0 and is_level:
        levels = _levels(lines.reshape(len(lines), -1).mean(1), rows)
        places = (np.arange(len(lines)) + rows.is_centred / 2) / cells
        lines = lines - _column(levels[0] + places * (levels[1] - levels[0]), lines)
    if rows.is_centred:
        return np.concatenate([lines, sign * lines[::-1]]), levels
    if not rows.has_far_wall:  # it gets the value that leaves no high difference there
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

    count, gaps = min(5, len(line)), (0.5, 0.5) if rows.is_centred else (0, 1 - rows.has_far_wall)
    (near, far), rougher = (
        [level(side, gap, n) for side, gap in zip((line, line[::-1]), gaps, strict=True)]
        for n in (count, count - 1)
    )
    doubt = 10 * np.abs(np.subtract((near, far), rougher)).sum()
    near = near if abs(near) > doubt or not rows.is_centred else 0.0
    return near, far if abs(far - near) > doubt else near


def _roughness(whole: Array, rows: Rows) -> tuple[float, float]:
    """The largest high difference that spans a wall, and the largest that does not."""
    cells = len(whole) // 2
    order = min(ORDER, cells - 1)
    rough = np.abs(np.diff(np.concatenate([whole, whole[:order]]), order, axis=0))
    rough = rough.reshape(len(whole), -1).max(1)
    spans = (np.arange(len(whole)) + rows.is_centred / 2) % cells + order > cells
    return float(rough[spans].max()), float(rough[~spans].max())


def _column(numbers: Array, like: Array) -> Array:
    return numbers.reshape(-1, *(1,) * (like.ndim - 1))
