"""A divergence-free field can be given by its curl, its potential or itself."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, InputWarning
from ..formula import pair
from ..grid import Array, Pair
from .base import Model
from .samples import resample, without_mean

REFUSED_DIVERGENCE = 0.1  # of the field's amplitude; less is taken for discretisation error


class Solenoidal(NamedTuple):
    """The field is `mean + (∂y, -∂x) potential`, and `curl = -Δ potential`."""

    curl: Array
    potential: Array
    mean: Pair


def solenoidal(model: Model, **given: Any) -> Solenoidal:
    """`given` holds, in this order, the curl, the potential, the vector and the mean."""
    curl_key, potential_key, vector_key, mean_key = given
    mean = model.arguments[mean_key] = pair(given.pop(mean_key), mean_key)
    chosen = [key for key, data in given.items() if data is not None]
    if len(chosen) > 1:
        raise InputError(f"{' and '.join(chosen)} describe the same field. Give only one of them.")
    if not chosen:
        return Solenoidal(np.zeros((8, 8)), np.zeros((8, 8)), mean)

    if chosen == [potential_key]:
        potential = model.scalar(potential_key, given[potential_key]).smooth_values()
        fourier = model.fourier(potential)
        return Solenoidal(
            fourier.inverse(fourier.k**2 * fourier.forward(potential)), potential, mean
        )
    if chosen == [curl_key]:
        curl = without_mean(model.scalar(curl_key, given[curl_key]).smooth_values(), curl_key)
    else:
        vector = common_grid(
            [s.smooth_values() for s in model.vector(vector_key, given[vector_key])]
        )
        _check_divergence(model, vector, vector_key)
        fourier = model.fourier(vector[0])
        vx, vy = map(fourier.forward, vector)
        curl = fourier.inverse(1j * (fourier.kx * vy - fourier.ky * vx))
        own = np.where(
            np.abs(vector.mean((1, 2))) > 1e-14 * np.abs(vector).max(), vector.mean((1, 2)), 0
        )
        mean = (mean[0] + float(own[0]), mean[1] + float(own[1]))
    fourier = model.fourier(curl)
    return Solenoidal(curl, fourier.inverse(fourier.inverse_k2 * fourier.forward(curl)), mean)


def common_grid(parts: list[Array]) -> Array:
    nx, ny = np.max([part.shape for part in parts], axis=0)
    return np.array([resample(part, (nx, ny)) for part in parts])


def compressive_share(model: Model, vector: Array) -> float:
    """The amplitude of a vector field's gradient part, relative to the whole."""
    fourier = model.fourier(vector[0])
    vx, vy = map(fourier.forward, vector)
    gradient = fourier.total(fourier.inverse_k2 * fourier.power(fourier.kx * vx + fourier.ky * vy))
    return float(np.sqrt(gradient / fourier.mean(vector**2))) if gradient else 0.0


def _check_divergence(model: Model, vector: Array, key: str) -> None:
    share = compressive_share(model, vector)
    problem = f"{key} has divergence: {share:.2g} of its amplitude is a gradient"
    if share > REFUSED_DIVERGENCE:
        raise InputError(f"{problem}. Check the order of its components and of the axes, [x, y].")
    if share > 1e-6:
        warnings.warn(f"{problem}, which is removed.", InputWarning, stacklevel=2)
