"""The Coriolis force: of a rotating volume, or of a β-plane, whose rotation grows along y."""

import math
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..grid import Array, Domain, Point
from ..inputs.values import number, vector
from ..inputs.vectors import Solenoidal
from ..spectral.fourier import Fourier
from ..spectral.parity import TANGENT, even, listed, opposite
from .fields import Fields, by_flow
from .terms import Term

NEGLIGIBLE = 1e-3  # of the flow: a mean that is no more than the error of sampled data


class Coriolis(Term):
    """It acts on the field `vorticity`, whatever `sources` a subclass of `Euler` has."""

    def __init__(self, rotation: Any, beta: Any, domain: Domain, motion: Solenoidal) -> None:
        self.domain = domain
        if rotation is not None and domain.dimension == 2:
            raise InputError(
                "rotation needs a volume. In a plane a uniform rotation changes only the "
                "pressure; give `beta` for one that grows along y."
            )
        if beta is not None and domain.dimension == 3:
            raise InputError("beta needs a plane. A volume takes `rotation`.")
        self.rotation = vector((0, 0, 0) if rotation is None else rotation, "rotation", 3)
        self.beta, mean_flow = number(0 if beta is None else beta, "beta"), motion.mean
        least = NEGLIGIBLE * (np.ptp(motion.potential) / min(domain.size) + math.hypot(*mean_flow))
        if self.beta and abs(mean_flow[1]) > least:
            raise InputError(
                f"a mean flow of {mean_flow[1]:g} along y would gain vorticity without end on a "
                "β-plane. Remove it."
            )
        turning = np.cross(self.rotation, (*motion.held, 0)[:3])
        if (np.abs(np.delete(turning, domain.walls)) > least * math.hypot(*self.rotation)).any():
            warn(
                "mean_flow does not turn with the rotation: a uniform pressure gradient holds "
                "it, as in a geostrophic wind. For one that turns, give mean_velocity."
            )

    def parameters(self) -> dict[str, Any]:
        return {"rotation": self.rotation, "beta": self.beta}

    def sources(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        if not self.frequency:
            return {}
        psi = by_flow(self.model.stream_function(fields, fourier), fields.flows, "stream_function")
        return {"vorticity": fourier.curl(self.force(fourier, psi[fields.flows[0]]))}

    @property
    def frequency(self) -> float:
        """Of the fastest inertial or Rossby wave."""
        return 2 * math.hypot(*self.rotation) + abs(self.beta) * max(self.domain.period) / math.tau

    def force(self, fourier: Fourier, stream_function: Array, mean: Point = (0, 0, 0)) -> Array:
        """Its spectrum. On a β-plane, the part that is the gradient of -f ψ is left out."""
        tangent = even(dimension := self.domain.dimension, TANGENT)
        parities, kind = listed(tangent, dimension), np.result_type(stream_function, fourier.kx, 1j)
        force = np.zeros((dimension, *fourier.shape), kind)
        if dimension == 2:
            force[1] = self.beta * fourier.converted(
                stream_function, opposite(tangent), parities[1]
            )
            return force
        turning = np.cross(2 * np.array(self.rotation), np.eye(3))
        velocity = fourier.curl(stream_function)
        velocity[:, fourier.k == 0] = np.array(mean)[:, None]  # walls may bear its force
        for of, to in np.argwhere(turning).tolist():
            turned = fourier.converted(velocity[of], parities[of], parities[to])
            force[to] -= float(turning[of, to]) * turned
        return force
