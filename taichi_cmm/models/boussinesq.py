"""Inviscid Boussinesq flow, with y up: ∂t ω + u·∇ω = ∂x b, and the buoyancy b carried along."""

from collections.abc import Mapping
from typing import Any

from ..formula import number
from ..operators import Operators
from ..spectral import Fourier
from .base import Carried, Fields, Flow
from .data import Data
from .euler import Euler


class Boussinesq(Euler):
    """`buoyancy` is the departure from a background `stratification * y`, that is N² y."""

    name = "boussinesq"
    measured = ("vorticity", "buoyancy")
    has_force = True

    def __init__(self, *, buoyancy: Data = 0.0, stratification: float = 0.0, **fluid: Any) -> None:
        super().__init__(**fluid)
        self.n2 = self.arguments["stratification"] = number(stratification, "stratification")
        initial = self.scalar("buoyancy", buoyancy).smooth_values()
        self.carry("buoyancy", Carried(initial, slope=(0.0, self.n2)))
        self.invariants = () if self.n2 else ("squared_buoyancy",)

    def flow(self, fields: Fields, time: float, operators: Operators) -> Flow:
        flow, band = super().flow(fields, time, operators), operators.band
        torque = 1j * band.kx * operators.source_filter * band.forward(fields["buoyancy"])
        flow.sources["vorticity"] = operators.source(torque)
        flow.frequency = max(flow.frequency, abs(self.n2) ** 0.5)
        return flow

    def spin_up(self, sources: Mapping[str, float]) -> float:
        # Gravity waves of every size are equally fast, so stability alone is not accuracy.
        return max(4 * super().spin_up(sources), 10 * abs(self.n2) ** 0.5)

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        result = super().diagnostics(fields, fourier)
        del result["total_energy"]  # the potential energy -b y has no mean on a periodic domain
        return result | {"squared_buoyancy": fourier.mean(fields["buoyancy"] ** 2) / 2}
