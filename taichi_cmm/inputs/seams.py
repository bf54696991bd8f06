"""What goes wrong where an array's last row meets its first."""

import numpy as np

from ..errors import InputError, warn
from ..grid import Array, Axes

MAX_GHOSTS = 16  # rows by which an array may overlap itself
HARMLESS = 5e-3  # a false sheet, relative to the field that it is in


def overlaps(lines: Array, count: int, tolerance: float = 1e-6) -> bool:
    """Whether the last rows equal the first."""
    return bool(np.abs(lines[:count] - lines[-count:]).max() <= tolerance * np.ptp(lines))


def repeated_rows(lines: Array) -> int:
    """How many rows at the end are surely periodic copies of the first."""
    tolerance = 1e-6 * np.ptp(lines)
    for count in range(2, min(MAX_GHOSTS, len(lines) // 4) + 1):
        varies = np.ptp(lines[:count], axis=0).max() > 1e3 * tolerance
        # An array of several periods overlaps itself too, but is smooth as it stands.
        if varies and overlaps(lines, count) and _is_smoother(lines[:-count], lines, tolerance):
            return count
    if not overlaps(lines, 1) or np.ptp(lines, axis=0).max() <= tolerance:
        return 0
    # Symmetric data at cell centres has equal ends too, but is smoother with both of them.
    return int(_is_smoother(lines[:-1], lines, tolerance) or len(lines) % 16 == 1)


def check_end_points(values: Array, setting: str, axes: Axes, which: list[int]) -> None:
    """Refuse an array whose last row or column is its first again, as `linspace` makes it."""
    found = {axes[d]: n for d in which if (n := repeated_rows(np.moveaxis(values, d, 0)))}
    for name, count in found.items():
        if count > 1:
            raise InputError(
                f"{setting} has {count} ghost rows in {name}: its last rows repeat its first. "
                "Drop them, or save the coordinates beside it."
            )
    if found:
        raise InputError(
            f"{setting} repeats its periodic end point in {' and '.join(found)}: its last values "
            "equal its first. Drop them (linspace(..., endpoint=False)), or in a case file write "
            "{file = ..., endpoint = true}."
        )


def may_repeat(lines: Array, count: int) -> bool:
    """Whether the last rows equal the first, but for noise that is far less than a step."""
    step = np.abs(lines[1 : count + 1] - lines[:count]).max()
    return overlaps(lines, count) or bool(np.abs(lines[:count] - lines[-count:]).max() < step / 20)


def needs_last_row(lines: Array) -> bool:
    """Symmetric data at cell centres has equal ends, but is smoother with both of them."""
    return _is_smoother(lines, lines[:-1], 1e-3 * np.ptp(lines))


def warn_of_false_sheet(
    lines: Array, spacing: float, order: int, setting: str, derived: str, edge: str
) -> None:
    """Judge the seam along the first axis by what it does to the derivative of this order."""
    stencil = min(8, len(lines) // 3)
    if stencil < 4:
        return
    rough = np.abs(np.diff(np.concatenate([lines, lines[:stencil]]), stencil, axis=0))
    rough = rough.reshape(len(rough), -1)
    inside, across = rough[:-stencil].max(1), rough[-stencil:].max()
    margin = max(2, len(lines) // 8)
    nearby = max(inside[:margin].max(), inside[-margin:].max())
    has_twin = 0.7 < across / max(inside.max(), 1e-300) < 1.4  # then the sheet is meant
    if across <= 3 * inside.max() and (across <= 100 * nearby or has_twin):
        return
    worst = lines.reshape(len(lines), -1)[:, rough[-stencil:].max(0).argmax()]
    sheet = _sheet(worst, order) / spacing**order
    rest = (
        max(np.abs(np.diff(lines, order, axis=d)).max() for d in range(lines.ndim)) / spacing**order
    )
    if sheet > HARMLESS * rest + 1e-9 * np.abs(lines).max() / spacing**order:
        warn(
            f"{setting} is not periodic: its two ends do not join smoothly at {edge}. That puts a "
            f"false {'sheet' if order else 'jump'} of about {sheet:.3g} in the {derived} there, "
            f"which elsewhere reaches {rest:.3g}. Make the data periodic, say by a mirrored "
            "second layer, or the domain wider."
        )


def _sheet(line: Array, order: int) -> float:
    """The peak, in cell units, of the periodic derivative less the one that each side implies."""
    after, before = (
        np.polynomial.Polynomial.fit(range(4), side[:4], 3) for side in (line, line[::-1])
    )
    if not order:
        return float(abs(after(-0.5) - before(-0.5)))
    k = 2j * np.pi * np.fft.rfftfreq(len(line))
    periodic = np.fft.irfft(k**order * np.fft.rfft(line), 4 * len(line)) * 4
    at = np.arange(-8, 5) / 4  # cells past the first row
    implied = np.where(at < 0, (-1) ** order * before.deriv(order)(-1 - at), after.deriv(order)(at))
    return float(np.abs(np.r_[periodic[-8:], periodic[:5]] - implied).max())


def _is_smoother(lines: Array, than: Array, tolerance: float) -> bool:
    one, other = (
        np.abs(np.diff(np.concatenate([rows[-4:], rows[:4]]), 4, axis=0)).max()
        for rows in (lines, than)
    )
    return bool(one < 0.7 * other - tolerance / 1e3)
