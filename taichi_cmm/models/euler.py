"""Incompressible flow: ∂t ω + u·∇ω = ω·∇u + f + ν Δω - α ω. Models that add a force build on it."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ..errors import InputError
from ..grid import Array, Point, point
from ..inputs.data import Scalar
from ..inputs.stirring import table
from ..inputs.values import not_negative, switch
from ..inputs.vectors import VectorSource, curl_of, require_no_mean, require_torque, spectrum_of
from ..spectral import biot_savart
from ..spectral.fourier import Fourier
from ..spectral.parity import even, opposite
from .base import Model
from .closure import VORTICITY, Closure
from .energy import ENERGY_BUDGET, EnergyBudget
from .fields import Carried, Fields
from .mean_flow import FREE, MeanFlow, change
from .no_slip import NoSlip, sticking_mean
from .rotation import Coriolis
from .stirring import Stirring

# Each invariant of a plane flow that stretching does not keep, and the one that takes its place
_IN_SPACE = {"enstrophy": "kinetic_helicity", "squared_potential": "magnetic_helicity"}


class Euler(Model):
    """Incompressible Euler or Navier–Stokes flow, in two or three dimensions.

    Data is a formula, a number, a function or an array; a vector is a list of those. Give one of
    `vorticity`, `stream_function` and `velocity`, or none for a fluid at rest.

    Args:
        vorticity: The initial ω.
        stream_function: The initial ψ.
        velocity: The initial u.
        mean_flow: A uniform background that is added, and is held whatever acts on it.
        mean_velocity: A uniform velocity that is added at the start. Like the mean of `velocity`,
            it answers to the drag, the rotation and the force.
        no_slip: The walled axes on whose walls the fluid sticks. It needs a viscosity. A
            `mean_flow` is then a flux that a pressure gradient holds.
        wall_velocity: Those of the near wall and the far one, across the last of those axes. Each
            component is a number, or a formula of the place on the wall.
        rotation: The vector Ω of a rotating volume.
        beta: The gradient of the Coriolis parameter along y, in a plane.
        forcing: A source of vorticity. It may depend on t.
        acceleration: A force per mass. It may depend on t.
        stirring: A random force, as a dict with `wavenumber` and `power`, and perhaps `width`,
            `correlation_time` and `seed`.
        viscosity: The kinematic viscosity ν.
        hyperviscosity: The coefficient of −(−Δ)ⁿ ω, where n is `hyperorder`.
        drag: The rate at which all scales of the flow decay.
        closure: Whether to take out what cascades to the cut-off, as turbulence needs.
        **common: What every model takes: `size`, `origin`, `walls`, `tracers` and `hyperorder`.
    """

    name = "euler"
    valid_dimensions: ClassVar[tuple[int, ...]] = (2, 3)
    measured: tuple[str, ...] = ("vorticity",)
    invariants: tuple[str, ...] = ("total_energy", "enstrophy")
    has_energy_budget = may_grow = True

    def __init__(
        self,
        *,
        vorticity: Any = None,
        stream_function: Any = None,
        velocity: Any = None,
        mean_flow: Point | None = None,
        mean_velocity: Point | None = None,
        no_slip: Any = None,
        wall_velocity: Any = None,
        rotation: Point | None = None,
        beta: float | None = None,
        forcing: Any = None,
        acceleration: Any = None,
        stirring: Mapping[str, float] | None = None,
        viscosity: float = 0.0,
        hyperviscosity: float = 0.0,
        drag: float = 0.0,
        closure: bool = False,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        is_closed = switch(closure, "closure")
        self._keep("closure", closure, is_closed)
        motion = self._solenoidal(
            vorticity=vorticity,
            stream_function=stream_function,
            velocity=velocity,
            mean_flow=mean_flow,
            mean_velocity=mean_velocity,
        )
        is_open = vorticity is not None and mean_flow is None and mean_velocity is None
        if no_slip is not None and is_open and not any(motion.mean):
            sticking = sticking_mean(no_slip, wall_velocity, self.domain, motion.curl)
            sticking[1] *= not beta  # which allows no mean along y
            motion = motion._replace(mean=point(sticking))
        self.mean_flow = motion.mean
        self._coriolis = self.include(Coriolis(rotation, beta, self.domain, motion))
        self._keep("rotation", rotation, None if rotation is None else self._coriolis.rotation)
        self._keep("beta", beta, None if beta is None else self._coriolis.beta)
        is_plane = self.dimension == 2
        if not is_plane:
            self.invariants = tuple(_IN_SPACE.get(name, name) for name in self.invariants)
        omega = Carried(
            motion.curl if is_plane else curl_of(motion.potential, self.domain),
            damping=not_negative(drag, "drag"),
            diffusivity=not_negative(viscosity, "viscosity"),
            hyperdiffusivity=not_negative(hyperviscosity, "hyperviscosity"),
            source=self._given_force(forcing, acceleration),
            energy=VORTICITY,
            parity=opposite(even(self.dimension)),
        )
        style = self._axial_style("vorticity", "ω")
        free = point(np.subtract(motion.mean, motion.held))
        self.carry(
            "vorticity", omega, key="w", settings={"mean_flow": motion.held, FREE: free}, **style
        )
        self.include(EnergyBudget())
        movable = ~np.isin(range(3), [*self.domain.walls, *[1] * bool(self._coriolis.beta)])
        movable[self.dimension :] = False
        self._no_slip = None
        if no_slip is not None:
            movable &= mean_flow is None and not any(motion.held)
            self._no_slip = self._stick(no_slip, wall_velocity, is_held=not movable.any())
            if movable.any() and "mean_flow" in self.arguments:  # even one of 0 would be held
                self.arguments["mean_flow"] = mean_flow
        elif wall_velocity is not None:
            raise InputError("wall_velocity needs no_slip: a wall that slips moves no fluid.")
        force = omega.source if self._acceleration else None
        assert not isinstance(force, Scalar)
        about = omega.damping, self._coriolis.rotation, force, bool(self._no_slip)
        mean = MeanFlow(motion.held, free, movable, *about)
        self._has_free_mean = mean.is_needed
        if self._has_free_mean:
            self.include(mean)
        if is_closed:
            self.include(Closure())
        if stirring is not None:
            shell = self.include(Stirring("vorticity", **table(stirring))).shell
            self._keep("stirring", stirring, vars(shell))
        if omega.damping or omega.diffuses:
            self._dissipates("enstrophy", "kinetic_helicity", "cross_helicity")
        lost = {  # rotation turns the flow from the field, and vortex lines end on walls
            "cross_helicity": self._coriolis.frequency,
            "kinetic_helicity": self.domain.walls,
            "total_energy": mean.exchanges_energy,
            ENERGY_BUDGET: mean.exchanges_energy,
            "enstrophy": self._coriolis.beta and 0 in self.domain.walls,
        }
        self.invariants = tuple(name for name in self.invariants if not lost.get(name))
        if omega.is_fed or (self._no_slip and self._no_slip.is_driving):
            frozen = ("squared_", "magnetic_")  # what no flow changes
            self.invariants = tuple(k for k in self.invariants if k.startswith(frozen))
        self.solve(
            "pressure",
            self._pressure,
            parity=even(self.dimension),
            label="pressure p",
            signed=True,
            key="p",
        )

    def stream_function(self, fields: Fields, fourier: Fourier) -> Array:
        return biot_savart.potential(fourier, fields.spectrum("vorticity", copy=False))

    def uniform_flow(self, fields: Fields, fourier: Fourier) -> Point | Mapping[str, Point]:
        if not self._has_free_mean:
            return super().uniform_flow(fields, fourier)
        if isinstance(self.mean_flow, Mapping):
            return {**self.mean_flow, fields.flows[0]: self._mean_now(fields)}
        return self._mean_now(fields)

    def wave_frequency(self, fields: Fields, fourier: Fourier) -> float:
        if self.dimension == 2:
            return max(fourier.largest(fields.read("vorticity")) / 2, self._turning_rate)
        # Inertial waves. Only the vorticity of the filtered flow makes them.
        operators = fields.operators_of(None)
        parity, spectrum = (
            self.carried["vorticity"].parity,
            fields.spectrum("vorticity", copy=False),
        )
        passed = fourier.filtered(operators.velocity_filter, spectrum, parity).astype(np.csingle)
        own = fourier.strongest(fourier.inverse(passed, operators.velocity_grid, parity))
        return max(own, self._turning_rate)

    def spin_up(self, sources: Mapping[str, float]) -> float:
        return max(self._torque_rate(sources), self._turning_rate)

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        result = super().diagnostics(fields, fourier)
        if self.dimension == 3:
            result["kinetic_helicity"] = fields.mean_product("velocity", "vorticity")
        return result | {
            "total_energy": result["kinetic_energy"],
            "enstrophy": fields.mean_product("vorticity", "vorticity") / 2,
            "max_vorticity": fourier.strongest(fields.read("vorticity")),
        }

    def energy_spectra(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        return {"kinetic": fourier.summed(fourier.power(fields.velocity())) / 2}

    def energy_transfer(self, fields: Fields, fourier: Fourier) -> Array:
        advection = biot_savart.stress_curl(fourier, *biot_savart.moments(*fields.read("velocity")))
        return -fourier.summed(fourier.product(self.stream_function(fields, fourier), advection))

    def pressure_spectrum(self, fields: Fields, fourier: Fourier) -> Array:
        pressure = biot_savart.stress_pressure(fourier, fields.read("velocity"))
        if self._acceleration:
            force = fourier.adopt(spectrum_of(self._acceleration, fourier.coarsest, fields.time))
            pressure += self._pressure_bearing(fourier, force)
        if self._coriolis.frequency:
            psi = self.stream_function(fields, fourier)
            force = self._coriolis.force(fourier, psi, self._mean_now(fields))
            pressure += self._pressure_bearing(fourier, force)
        if self._no_slip:
            force = self._no_slip.force(fourier, fields.velocity())
            pressure += self._pressure_bearing(fourier, force)
        return pressure

    def _stick(self, axes: Any, sliding: Any, is_held: bool) -> NoSlip:
        term = self.include(NoSlip(axes, sliding, self.domain, self.mean_flow, is_held))
        self._keep("no_slip", axes, "".join(self.axes[axis] for axis in term.axes))
        self._keep("wall_velocity", sliding, None if sliding is None else term.sliding.given)
        return term

    def _mean_now(self, fields: Fields) -> Point:
        """Of the first flow."""
        mean = self.mean_flow
        mean = mean.get(fields.flows[0], 0.0) if isinstance(mean, Mapping) else mean
        return point(mean + change(fields.variables)[: self.dimension])

    def _pressure_bearing(self, fourier: Fourier, force: Array) -> Array:
        """The one whose gradient is that part of a force."""
        return -1j * fourier.inverse_k2 * sum(map(np.multiply, fourier.wavevector, force))

    @property
    def _turning_rate(self) -> float:
        """The Coriolis force comes from the field that it drives, before that is corrected. So its
        waves are stable only in steps a third as long as those of other waves."""
        return 3 * self._coriolis.frequency

    def _torque_rate(self, sources: Mapping[str, float]) -> float:
        # In space the source is kept as the force, whose curl is at least this
        lowest = 1.0 if self.dimension == 2 else 2 * np.pi / max(self.size)
        return float(lowest * sources.get("vorticity", 0.0)) ** 0.5

    def _given_force(self, forcing: Any, acceleration: Any) -> Scalar | VectorSource | None:
        curl, self._acceleration = [], []
        if forcing is not None:
            require_torque(curl := self._axial("forcing", forcing, unsteady=True))
        if acceleration is not None:
            self._acceleration = self._vector("acceleration", acceleration, unsteady=True)
            if self._coriolis.beta:
                reason = "a flow along y would gain vorticity without end on a β-plane"
                require_no_mean(self._acceleration[1:], "acceleration (y)", reason)
            for part in self._acceleration:
                part.check_seams(1, "vorticity")
        if self._acceleration or len(curl) > 1:
            return VectorSource(curl, self._acceleration)
        return curl[0] if curl else None

    def _pressure(self, fields: Fields, fourier: Fourier) -> Array:
        return fourier.inverse(self.pressure_spectrum(fields, fourier), parity=even(self.dimension))

    def _dissipates(self, *lost: str) -> None:
        """These are no longer conserved, and energy only together with what it has lost."""
        kept = (name for name in self.invariants if name not in lost)
        self.invariants = tuple(ENERGY_BUDGET if name == "total_energy" else name for name in kept)
