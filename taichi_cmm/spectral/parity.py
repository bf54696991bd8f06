"""How a field meets the walls. Its *parity* says so for each axis.

The sign is 1 for a cosine series, and -1 for a sine series. A vector's component across a wall has
the other sign, and a curl has the opposite parity. The size says what a series may do on a wall.
"""

from typing import TypeAlias

from ..grid import Parity

FREE = 1  # it may have any value there, as a vorticity and a force may
TANGENT = 2  # a sine series is zero there, as a stream function and a velocity across it are
MIRRORED = 3  # it has no tail: its mirror image goes on smoothly, or that is near enough

# That of a scalar, or of a vector whose components come first; or one for each field of a stack
Parities: TypeAlias = Parity | list[Parity]


def even(dimension: int, kind: int = FREE) -> Parity:
    """Of a tracer and a force; and if it is `TANGENT`, of a velocity and a magnetic field."""
    return (kind,) * dimension


def opposite(parity: Parity) -> Parity:
    return tuple(-sign for sign in parity)


def of_kind(parity: Parity, kind: int) -> Parity:
    return tuple(kind if sign > 0 else -kind for sign in parity)


def sampled(parity: Parity) -> Parity:
    """For a field that is filtered again and again, whose tails must never magnify it."""
    return tuple(sign + (MIRRORED if sign > 0 else -MIRRORED) for sign in parity)


def of_component(parity: Parity, *components: int) -> Parity:
    """Of a vector's, or of a tensor's. It is also that of a derivative along those axes."""
    return tuple(sign * (-1) ** components.count(axis) for axis, sign in enumerate(parity))


def listed(parity: Parities, count: int) -> list[Parity]:
    if isinstance(parity, list):
        return parity
    return [parity] if count == 1 else [of_component(parity, n) for n in range(count)]
