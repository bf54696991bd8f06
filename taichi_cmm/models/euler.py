"""Incompressible Euler flow: ∂t ω + u·∇ω = f. Models that add a force build on it."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ..errors import InputError
from ..grid import Array, Grid, Pair
from ..operators import Operators
from ..spectral import Fourier
from .base import Carried, Fields, Flow, Model
from .data import Data, Scalar, probe_times
from .solenoidal import solenoidal


class Euler(Model):
    """Give one of `vorticity`, `stream_function` and `velocity`, or none for a fluid at rest."""

    name = "euler"
    measured: tuple[str, ...] = ("vorticity",)
    invariants: tuple[str, ...] = ("total_energy", "enstrophy")
    has_force: ClassVar[bool] = False  # whether `flow` computes a source of vorticity

    def __init__(
        self,
        *,
        vorticity: Data | None = None,
        stream_function: Data | None = None,
        velocity: Any = None,
        mean_flow: Pair = (0.0, 0.0),
        forcing: Data | None = None,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        motion = solenoidal(
            self,
            vorticity=vorticity,
            stream_function=stream_function,
            velocity=velocity,
            mean_flow=mean_flow,
        )
        self.mean_flow = motion.mean
        source = None if forcing is None else self._checked_forcing(forcing)
        self.carry("vorticity", Carried(motion.curl, forced=self.has_force, source=source))
        if source is not None:
            self.invariants = tuple(k for k in self.invariants if k.startswith("squared_"))

    def flow(self, fields: Fields, time: float, operators: Operators) -> Flow:
        u, v = operators.velocity(fields["vorticity"])
        if any(self.mean_flow):
            u, v = u + self.mean_flow[0], v + self.mean_flow[1]
        return Flow((u, v), frequency=operators.band.largest(fields["vorticity"]) / 2)

    def velocity(self, fields: Fields, time: float, fourier: Fourier) -> tuple[Array, Array]:
        stream_function = fourier.inverse_k2 * fourier.forward(fields["vorticity"])
        u, v = fourier.perpendicular_gradient(stream_function)
        return u + self.mean_flow[0], v + self.mean_flow[1]

    def spin_up(self, sources: Mapping[str, float]) -> float:
        return sources.get("vorticity", 0.0) ** 0.5

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        result = super().diagnostics(fields, fourier)
        return result | {
            "total_energy": result["kinetic_energy"],
            "enstrophy": fourier.mean(fields["vorticity"] ** 2) / 2,
            "max_vorticity": fourier.largest(fields["vorticity"]),
        }

    def _checked_forcing(self, data: Data) -> Scalar:
        forcing = self.scalar("forcing", data, unsteady=True)
        for time in probe_times(forcing):
            values = forcing(*Grid.covering(self.size, 256).mesh(), time)
            if abs(values.mean()) > 1e-4 * np.abs(values).max():
                raise InputError(
                    f"forcing has a mean of {values.mean():.6g} at t = {time:g}, and the vorticity "
                    "of a periodic domain cannot have one. Subtract it."
                )
        return forcing
