"""A divergence-free field can be given by its curl, its potential or itself."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, InputWarning
from ..grid import Array, Pair
from ..spectral import biot_savart
from .data import Scalar, probe_times
from .samples import resample, transform, without_mean

REFUSED_DIVERGENCE = 0.1  # of the field's amplitude; less is taken for discretisation error


class Solenoidal(NamedTuple):
    """The field is `mean + (∂y, -∂x) potential`, and `curl = -Δ potential`."""

    curl: Array
    potential: Array
    mean: Pair = (0.0, 0.0)


NO_FIELD = Solenoidal(np.zeros((8, 8)), np.zeros((8, 8)))


def from_potential(given: Scalar, curl_name: str) -> Solenoidal:
    given.check_seams(2, curl_name)
    potential = given.smooth_values()
    fourier = transform(potential, given.domain)
    return Solenoidal(fourier.inverse(fourier.k**2 * fourier.forward(potential)), potential)


def from_curl(given: Scalar) -> Solenoidal:
    given.check_seams(0, given.setting)
    curl = without_mean(given.smooth_values(), given.setting)
    fourier = transform(curl, given.domain)
    return Solenoidal(curl, fourier.inverse(biot_savart.potential(fourier, fourier.forward(curl))))


def from_vector(given: Sequence[Scalar], key: str, curl_name: str) -> Solenoidal:
    for component in given:
        component.check_seams(1, curl_name)
    parts = [component.smooth_values() for component in given]
    nx, ny = np.max([part.shape for part in parts], axis=0)
    vector = np.array([resample(part, (nx, ny)) for part in parts])
    fourier = transform(vector[0], given[0].domain)
    share = biot_savart.compressive_share(fourier, vector)
    problem = f"{key} has divergence: {share:.2g} of its amplitude is a gradient"
    if share > REFUSED_DIVERGENCE:
        raise InputError(f"{problem}. Check the order of its components and of the axes, [x, y].")
    if share > 1e-6:
        warnings.warn(
            f"{problem}, which is removed. If it comes from a staggered grid, save each "
            "component with its own coordinates.",
            InputWarning,
            stacklevel=2,
        )
    curl, means = biot_savart.curl(fourier, vector), vector.mean((1, 2))
    u, v = np.where(np.abs(means) > 1e-14 * np.abs(vector).max(), means, 0).tolist()
    potential = biot_savart.potential(fourier, curl)
    return Solenoidal(fourier.inverse(curl), fourier.inverse(potential), (u, v))


def check_incompressible(velocity: Sequence[Scalar]) -> None:
    """For a velocity that is used as it is given."""
    domain = velocity[0].domain
    for time in probe_times(*velocity):
        vector = np.array([part(*domain.grid(256).mesh(), time) for part in velocity])
        share = biot_savart.compressive_share(transform(vector[0], domain), vector)
        if share > 1e-3:
            raise InputError(
                f"velocity has divergence: at t = {time:g}, {share:.2g} of its amplitude is a "
                "gradient. The flow must be incompressible; a stream_function always is."
            )


def check_zero_mean(forcing: Scalar) -> None:
    for time in probe_times(forcing):
        values = forcing(*forcing.domain.grid(256).mesh(), time)
        if abs(values.mean()) > 1e-4 * np.abs(values).max():
            raise InputError(
                f"forcing has a mean of {values.mean():.6g} at t = {time:g}, and the vorticity "
                "of a periodic domain cannot have one. Subtract it."
            )
