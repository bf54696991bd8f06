"""The keys that move and turn the plane on which the window shows a volume."""

import math

import numpy as np

from ..grid import Array, Domain, Plane, Point, point
from .camera import Camera

SLIDE = 1 / 32  # of the view's width, so that it is as fine as the zoom
TURN = math.radians(15)
KEYS = (
    ("I / K", "move the plane"),
    ("Y, V (shift: back)", "turn it, tilt it"),
    ("tab", "face x, y, z"),
)
NAMES = ("i", "k", "y", "v", "Tab")


def steered(camera: Camera, domain: Domain, key: str, is_reversed: bool) -> Camera:
    """The plane turns about the middle of the view."""
    plane, target = camera.plane, camera.target
    assert plane is not None
    if key in ("i", "k"):
        target += (1 if key == "i" else -1) * SLIDE * camera.grid().size[0] * plane.normal
    elif key in ("y", "v"):
        frame, angle, axis = plane.frame, -TURN if is_reversed else TURN, int(key == "v")
        frame[axis] = math.cos(angle) * frame[axis] + math.sin(angle) * frame[2]
        plane = Plane(plane.anchor, _tidied(frame[0]), _tidied(frame[1]))
    else:
        nearest = int(np.abs(plane.normal).argmax())
        plane = Plane.across(np.eye(3)[(nearest + (plane.axes is not None)) % 3], target)
    return camera.facing(domain, target, plane)


def described(plane: Plane, digits: int) -> dict[str, str]:
    """Rows for the side panel."""
    if plane.axes:
        return {"plane": plane.equation(digits + 1)}
    return {"normal": ", ".join(f"{share + 0:.2f}" for share in plane.normal.round(2))}


def _tidied(direction: Array) -> Point:
    """Turns that add up to right angles give an axis exactly."""
    rounded = np.round(direction) + 0
    return point(rounded if np.allclose(direction, rounded, 0, 1e-12) else direction)
