"""Enforces the cross helicity ⟨ω a⟩, which the true force keeps and the filtered one does not."""

import functools

import numpy as np

from ..grid import Array
from ..spectral.operators import Operators

SMOOTHNESS = 0.25  # of the cut-off: the width of the Gaussian that the restoring force has passed
ALIGNED = 1e-3  # where less of the field than this is unlike the flow, the force fades out


def restoring_torque(
    operators: Operators, torque: Array, potential: Array, stream_function: Array
) -> tuple[Array, float]:
    """The least smooth force that undoes `torque`'s change of ⟨ω a⟩ and does no work.

    It is along B, less B's projection on u. Returns its curl, and the rate of what it puts back.
    """
    band, weight = operators.band, _weight(operators)
    along_field, along_flow = weight * potential, weight * stream_function
    field, flow = band.inner(along_field, potential), band.inner(along_flow, stream_function)
    cross = band.inner(along_field, stream_function)
    if not field > 0:
        return np.zeros_like(torque), 0.0
    projection = cross / flow if flow > 1e-12 * field else 0.0
    effect = field - projection * cross
    strength = -band.inner(torque, potential) * effect / (effect**2 + (ALIGNED * field) ** 2)
    return strength * (along_field - projection * along_flow), strength * effect


@functools.lru_cache(maxsize=4)
def _weight(operators: Operators) -> Array:
    band = operators.band
    return np.asarray(band.k**2 * np.exp(-((band.ratio(operators.cutoffs[1]) / SMOOTHNESS) ** 2)))
