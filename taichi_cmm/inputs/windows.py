"""The part of a domain that a user asks to see: a centre, a width, and in space perhaps a plane."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..grid import Domain, Grid, Pair, Plane, Point, point
from .formula import Formula
from .values import is_sequence, number, sides, vector

ANGLES = (-60.0, 25.0)  # from which a volume is seen by default: azimuth and elevation, in degrees
THIN, STRETCHED = 20, 4  # a view that is over 20 times as long as it is wide is drawn as 4 to 1
NARROWEST = 1e-14  # of the coordinates: a narrower window has only a few numbers in it
WIDEST = 1e6  # of the domain


def window(domain: Domain, center: Any, width: Any, plane: Any) -> Grid:
    """As a grid of one cell. On a plane, the centre is a point of space, or has two coordinates."""
    plane = checked_plane(domain, plane)
    shown, count = domain.section(plane), 2 if plane else domain.dimension
    size, origin = shown.size if width is None else sides(width, "width", count), shown.origin
    if plane and is_sequence(center) and len(center) == 3:
        center = plane.coordinates(vector(center, "center", 3))
    if center is not None or width is not None:
        middle = shown.center if center is None else vector(center, "center", count)
        middle = point(domain.turned(np.array(middle)))
        origin = point(np.subtract(middle, np.divide(size, 2)))
        least = NARROWEST * (np.abs(middle) + shown.size)
        if (size < least).any() or max(size) > WIDEST * max(shown.size):
            raise InputError(
                f"a width of {min(size):.3g} cannot be shown there. It must be from "
                f"{least.max():.2g}, where round-off merges the points, to "
                f"{WIDEST * max(shown.size):.2g}."
            )
    return Grid((1,) * count, size, origin, plane)


def picture_window(domain: Domain, center: Any, width: Any, plane: Any) -> Grid:
    """Of a thin domain, one width shows no more across it than there is."""
    part = window(domain, center, width, plane := picture_plane(domain, center, plane))
    if not is_thin(shown := domain.section(plane)) or is_sequence(width):
        return part
    is_wider = np.greater(part.size, shown.size) & np.less(shown.size, max(shown.size))
    size, origin = np.where(is_wider, (shown.size, shown.origin), (part.size, part.origin))
    return Grid(part.shape, point(size), point(origin), plane)


def is_thin(section: Domain) -> bool:
    return section.is_isotropic and on_page(section.size) != section.size


def on_page(size: Point) -> Point:
    """The proportions in which a view is drawn."""
    if max(size) <= THIN * min(size):
        return size
    return point(np.maximum(size, max(size) / STRETCHED))


def box(domain: Domain, center: Any, width: Any, plane: Any = None) -> Grid:
    """The part of a volume that is rendered, as a grid of one cell. It ends at the walls."""
    if domain.dimension == 2:
        raise InputError("volume rendering needs three dimensions, and this domain is flat.")
    if plane is not None:
        raise InputError("a picture shows either a plane or a volume. Leave one of them out.")
    part = window(domain, center, width, None)
    low, high = (np.array(domain.clip(*at)) for at in (part.origin, np.add(part.origin, part.size)))
    if (high <= low).any():
        raise InputError(f"the view lies beyond a wall of {domain}. Move its centre.")
    return Grid(part.shape, point(high - low), point(low))


def angles(volume: Any, azimuth: Any, elevation: Any) -> Pair | None:
    """From which a volume is seen. None if a plane is to be shown."""
    if not volume:
        if azimuth is not None or elevation is not None:
            raise InputError("azimuth and elevation turn a volume. Add --volume, or volume=True.")
        return None
    up = number(ANGLES[1] if elevation is None else elevation, "elevation")
    if abs(up) > 90:
        raise InputError(f"elevation = {up:g}: give an angle from -90 to 90 degrees.")
    return number(ANGLES[0] if azimuth is None else azimuth, "azimuth"), up


def picture_plane(domain: Domain, center: Any, plane: Any) -> Plane | None:
    """A picture of a volume needs one. By default it is at the z of the centre."""
    if plane is not None or domain.dimension == 2:
        return checked_plane(domain, plane)
    is_point = is_sequence(center) and len(center) == 3
    return Plane.across(
        (0, 0, 1), vector(center, "center", 3) if is_point else domain.center, domain.axes
    )


def checked_plane(domain: Domain, value: Any) -> Plane | None:
    """From an equation that is linear in the coordinates, such as "z = 1.5" or "x + y = pi"."""
    if value is None or isinstance(value, Plane):
        return value
    if domain.dimension == 2:
        raise InputError(f"plane = {value!r} cuts a volume, and this domain is flat. Leave it out.")
    x, y, z = domain.axes
    examples = f'"{z}=1.5" or "{x}+{y}=pi"'
    problem = InputError(f"plane = {value!r}: expected an equation such as {examples}.")
    if not isinstance(value, str) or value.count("=") != 1:
        raise problem
    left, right = (Formula(side, "plane", domain.axes) for side in value.split("="))
    points = np.array([(0, 0, 0), *np.eye(3), (0.37, -1.9, 2.3), (-3.1, 0.6, -0.7)])
    at_origin, *gaps = np.broadcast_to(left(*points.T) - right(*points.T), len(points))
    normal = np.subtract(gaps[:3], at_origin)
    if not np.any(normal) or not np.allclose(at_origin + points[1:] @ normal, gaps, 1e-9, 1e-12):
        raise problem
    return Plane.across(normal, -at_origin * normal / (normal @ normal), domain.axes)
