"""Tracers in a given velocity: ∂t θ + u·∇θ = f + κ Δθ."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..grid import Array
from ..inputs.vectors import require_incompressible
from ..inputs.walls import check_tangent, uniform_part
from ..spectral.fourier import Fourier
from .base import Model
from .fields import Fields


class Advection(Model):
    """Tracers or particles in a given, incompressible flow. Nothing is filtered.

    Args:
        velocity: The flow. It may depend on t.
        stream_function: Its stream function, in place of `velocity`.
        **common: `size`, `origin`, `walls`, and `tracers`, a dict of each one's initial data.
    """

    name = "advection"
    valid_dimensions = (2, 3)

    def __init__(self, *, velocity: Any = None, stream_function: Any = None, **common: Any) -> None:
        super().__init__(**common)
        if velocity is not None and stream_function is not None:
            raise InputError("velocity and stream_function describe the same field. Give only one.")
        if not self.catalogue.tracers:
            # Steps are judged by what they do to the fields. The longest waves judge displacements.
            sides = zip(self.axes, self.origin, self.size, strict=True)
            waves = (f"cos(2*pi*({axis} - ({start!r}))/{side!r})" for axis, start, side in sides)
            self._add_tracer("marker", " + ".join(waves))
        if velocity is None:
            still = 0 if self.dimension == 2 else (0, 0, 0)
            psi = still if stream_function is None else stream_function
            self._motion = self._axial("stream_function", psi, unsteady=True, is_tangent=True)
        else:
            self._motion = self._vector("velocity", velocity, unsteady=True, is_tangent=True)
            remedy = "The flow must be incompressible; a stream_function always is."
            require_incompressible(self._motion, "velocity", remedy)
        self._is_potential = velocity is None
        for part in self._motion:
            means = (part.settings.get(key) for key in ("mean_flow", "mean_velocity"))
            if self._is_potential and np.any(mean := sum(m for m in means if m is not None)):
                raise InputError(
                    f"{part.source} leaves out its run's mean flow, {np.ravel(mean).tolist()}, and "
                    "advection has no mean_flow to add it to. Sample the velocity, and give that."
                )
            part.check_seams(2 if velocity is None else 1, "vorticity")
        self.catalogue.given += self._motion

    def velocity(self, fields: Fields, fourier: Fourier) -> Array:
        is_unsteady = any(part.unsteady for part in self._motion)
        time, own = fields.time if is_unsteady else 0.0, fourier.coarsest
        if self.domain.walls and is_unsteady:
            key = "stream_function" if self._is_potential else "velocity"
            check_tangent(self._motion, key, self._is_potential, time, is_quiet=True)
        values, parities = zip(
            *((p.on_rows(own, time), p.parity) for p in self._motion), strict=True
        )
        spectra = fourier.adopt(own.forward(np.array(values), list(parities)))
        if not self._is_potential:
            return spectra
        velocity = fourier.curl(spectra[0] if len(spectra) == 1 else spectra)
        velocity[:, fourier.k == 0] = np.reshape(uniform_part(self._motion, time)[0], (-1, 1))
        return velocity
