"""Between a vector field, its curl and its potential, all as spectra but the field.

In a plane the curl and the potential are scalars.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..grid import Array, Parity
from .fourier import Fourier
from .parity import TANGENT, even, of_component


def potential(fourier: Fourier, curl: Array) -> Array:
    """ψ from ω, or a from j."""
    return fourier.inverse_k2 * curl


def uncurl(fourier: Fourier, spectrum: Array) -> Array:
    """The field without divergence or mean whose curl this is."""
    field = fourier.curl(spectrum)
    field *= fourier.inverse_k2
    return field


def solenoidal(fourier: Fourier, spectrum: Array) -> Array:
    """Takes the gradient part and the mean from a vector's spectrum, in place."""
    along = sum(k * part for k, part in zip(fourier.wavevector, spectrum, strict=True))
    along *= fourier.inverse_k2
    for k, part in zip(fourier.wavevector, spectrum, strict=True):
        part -= k * along
    spectrum[:, fourier.k == 0] = 0
    return spectrum


def cross(one: Array, other: Array) -> Array:
    """Of two fields' values. NumPy's own lays the components side by side, which is slow."""
    result = np.empty(one.shape, np.result_type(one, other))
    for component, a, b in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        np.multiply(one[a], other[b], out=result[component])
        result[component] -= one[b] * other[a]
    return result


def compressive_share(fourier: Fourier, vector: Array, parity: Parity) -> float:
    """The amplitude of a vector field's gradient part, relative to the whole."""
    parts = enumerate(zip(fourier.wavevector, vector, strict=True))
    divergence = sum(k * fourier.forward(v, of_component(parity, n)) for n, (k, v) in parts)
    gradient = fourier.total(fourier.inverse_k2 * fourier.power(np.asarray(divergence)))
    return float(np.sqrt(gradient / fourier.mean(vector**2))) if gradient else 0.0


def tensor_pairs(dimension: int) -> list[tuple[int, int]]:
    """The order in which a symmetric tensor's components are kept: xx, xy, ..., yy, ..."""
    return list(itertools.combinations_with_replacement(range(dimension), 2))


def outer(vector: Array | Sequence[Array]) -> list[Array]:
    return [vector[a] * vector[b] for a, b in tensor_pairs(len(vector))]


def moments(*w: Array) -> list[Array]:
    """w⊗w. In a plane, where w = (∂y, -∂x) θ, it is kept as ∇θ⊗∇θ."""
    return outer([-w[1], w[0]] if len(w) == 2 else w)


def squares(*tensor: Array) -> tuple[Array, ...]:
    """Of each of w's components, from its `moments`."""
    return (tensor[2], tensor[0]) if len(tensor) == 3 else (tensor[0], tensor[3], tensor[5])


def stress_curl(fourier: Fourier, *tensor: Array) -> Array:
    """The spectrum of the curl of w·∇w, from the values of w's `moments`.

    A pressure has no curl, so one component of the diagonal is taken from the others.
    """
    tangent = even(fourier.grid.dimension, TANGENT)
    if fourier.grid.dimension == 2:
        parities = [tangent, of_component(tangent, 0, 1)]
        normal, shear = fourier.forward([tensor[0] - tensor[2], tensor[1]], parities)
        of_shear, of_normal = fourier.stress_symbols
        shear *= of_shear
        normal *= of_normal
        return np.asarray(np.add(shear, normal, out=shear))
    force = np.zeros((3, *fourier.shape), np.result_type(tensor[0], 1j))
    for values, (a, b) in zip(tensor[:-1], tensor_pairs(3), strict=False):
        stress = fourier.forward(
            values - tensor[-1] if a == b else values, of_component(tangent, a, b)
        )
        for row, axis in {(a, b), (b, a)}:
            force[row] += 1j * fourier.wavevector[axis] * stress
    return fourier.curl(force)


def stress_pressure(fourier: Fourier, vector: Array) -> Array:
    """The spectrum of the p for which w·∇w + ∇p has no divergence."""
    k, parts = fourier.wavevector, zip(tensor_pairs(len(vector)), outer(vector), strict=True)
    tangent = even(len(vector), TANGENT)
    terms = (
        (2 - (a == b)) * k[a] * k[b] * fourier.forward(values, of_component(tangent, a, b))
        for (a, b), values in parts
    )
    return np.asarray(-sum(terms) * fourier.inverse_k2)
