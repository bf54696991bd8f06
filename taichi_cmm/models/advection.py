"""Tracers in a given velocity: ∂t θ + u·∇θ = f + κ Δθ."""

from typing import Any

from ..errors import InputError
from ..grid import Array
from ..inputs.data import Data
from ..inputs.vectors import check_incompressible
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators
from .base import Fields, Flow, Model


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
            check_incompressible(self._motion)
        for part in self._motion:
            part.check_seams(2 if velocity is None else 1, "vorticity")
        self.given += self._motion

    def flow(self, fields: Fields, time: float, operators: Operators) -> Flow:
        fourier = Fourier(operators.velocity_grid, ranks=operators.band.ranks)
        return Flow(self.velocity(fields, time, fourier))

    def velocity(self, fields: Fields, time: float, fourier: Fourier) -> tuple[Array, Array]:
        values = [scalar.on_grid(fourier.grid, fourier.rows, time) for scalar in self._motion]
        if len(values) == 1:
            return fourier.perpendicular_gradient(fourier.forward(values[0]))
        return values[0], values[1]
