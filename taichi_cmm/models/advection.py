"""Tracers in a given velocity: ∂t θ + u·∇θ = f."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..grid import Array, Grid
from ..operators import Operators
from ..spectral import Fourier
from .base import Fields, Flow, Model
from .data import Data, probe_times
from .solenoidal import compressive_share


class Advection(Model):
    """Give `velocity` or `stream_function`; either may depend on time. Nothing is filtered."""

    name = "advection"

    def __init__(
        self, *, velocity: Any = None, stream_function: Data | None = None, **common: Any
    ) -> None:
        super().__init__(**common)
        if velocity is not None and stream_function is not None:
            raise InputError("velocity and stream_function describe the same field. Give only one.")
        if not self.tracers:
            raise InputError("the advection model has nothing to carry. Give it a tracer.")
        if velocity is None:
            psi = 0 if stream_function is None else stream_function
            self._motion = [self.scalar("stream_function", psi, unsteady=True)]
        else:
            self._motion = self.vector("velocity", velocity, unsteady=True)
            self._check_divergence()
        self.given += self._motion

    def flow(self, fields: Fields, time: float, operators: Operators) -> Flow:
        return Flow(
            self.velocity(fields, time, Fourier(operators.velocity_grid, team=operators.team))
        )

    def velocity(self, fields: Fields, time: float, fourier: Fourier) -> tuple[Array, Array]:
        values = [scalar.on_grid(fourier.grid, fourier.rows, time) for scalar in self._motion]
        if len(values) == 1:
            return fourier.perpendicular_gradient(fourier.forward(values[0]))
        return values[0], values[1]

    def _check_divergence(self) -> None:
        mesh = Grid.covering(self.size, 256).mesh()
        for time in probe_times(*self._motion):
            share = compressive_share(self, np.array([part(*mesh, time) for part in self._motion]))
            if share > 1e-3:
                raise InputError(
                    f"velocity has divergence: at t = {time:g}, {share:.2g} of its amplitude is a "
                    "gradient. The flow must be incompressible; a stream_function always is."
                )
