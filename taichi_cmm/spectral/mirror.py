"""Walls, by the symmetry of a periodic grid that holds a box and its mirror images.

A field's *parity* has a sign for each axis: 1 if the image repeats the field, and -1 if it negates
it. A vector's component across a wall has the other sign. A curl has the opposite parity.
"""

import numpy as np

from ..grid import Array, Parity
from .fourier import Fourier

UNMEANT = 1e-10  # of a source: a smaller part with the wrong parity is taken for round-off


def even(dimension: int) -> Parity:
    """Of a tracer, a velocity and a magnetic field."""
    return (1,) * dimension


def opposite(parity: Parity) -> Parity:
    return tuple(-sign for sign in parity)


def of_component(parity: Parity, component: int) -> Parity:
    return tuple(-sign if axis == component else sign for axis, sign in enumerate(parity))


def symmetric(fourier: Fourier, spectrum: Array, parity: Parity) -> Array:
    """The part that has this parity. The rest would grow into a flow through the walls."""
    for axis in fourier.grid.mirrors:
        spectrum = _part(fourier, spectrum, axis, parity[axis])
    return spectrum


def continued(fourier: Fourier, spectrum: Array, parity: Parity) -> Array:
    """The field that is the same inside the box, and has this parity.

    So a force is right in the image, even if it is not its own image, as gravity is not.
    """
    for axis in fourier.grid.mirrors:
        right = _part(fourier, spectrum, axis, parity[axis])
        wrong = spectrum - right
        noise = max(UNMEANT, 100 * float(np.finfo(right.dtype).eps))
        if fourier.norm(wrong) > noise * fourier.norm(right):
            flipped = fourier.forward(fourier.inverse(wrong) * fourier.sides[axis])
            right += _part(fourier, flipped, axis, parity[axis])
        spectrum = right
    return spectrum


def _part(fourier: Fourier, spectrum: Array, axis: int, sign: int) -> Array:
    dimension, shape = fourier.grid.dimension, np.shape(spectrum)
    spectrum = np.broadcast_to(spectrum, (*shape[:-dimension], *fourier.shape))
    image = spectrum.astype(np.result_type(spectrum, fourier.kx, 1j), copy=False)
    # The last axis has no negative modes: they are the conjugates of the opposite wavevectors.
    is_last = axis == dimension - 1
    for other in range(axis) if is_last else [axis]:
        count = fourier.shape[other]  # it is even on a rank that does not have the mode 0
        image = image.take((count % 2 - 1 - np.arange(count)) % count, other - dimension)
    if is_last:
        np.conjugate(image, out=image)
    if spectrum.ndim > dimension:
        image[axis] *= -1
    (np.add if sign > 0 else np.subtract)(spectrum, image, out=image)
    image *= 0.5
    return image
