"""Incompressible MHD: the vorticity gains ∇×(j×B), and ∂t B = ∇×(u×B) + η ΔB.

In a plane that source is B·∇j, and what is carried is the potential, ∂t a + u·∇a = η Δa.
"""

from typing import Any, ClassVar

import numpy as np

from ..grid import Array, Parity, Point
from ..inputs.values import not_negative
from ..inputs.vectors import VectorSource
from ..inputs.walls import require_none_on_walls
from ..spectral import biot_savart
from ..spectral.fourier import Fourier
from ..spectral.parity import TANGENT, even, opposite
from .base import has_same_equations
from .euler import Euler
from .fields import GAUGE, Carried, Derived, Fields
from .lorentz import MagneticStress
from .mean_flow import change
from .terms import Variable


class MHD(Euler):
    """Incompressible magnetohydrodynamics. B is measured as an Alfvén velocity.

    Give one of `potential`, `current` and `magnetic_field`.

    Args:
        potential: The initial a, whose curl is B.
        current: The initial j.
        magnetic_field: The initial B.
        mean_field: A uniform field that is added.
        resistivity: The magnetic diffusivity η.
        hyperresistivity: The coefficient of −(−Δ)ⁿ B, where n is `hyperorder`.
        potential_forcing: A source of the potential, which is minus an applied electric field.
        **fluid: All that `Euler` takes.
    """

    name = "mhd"
    valid_dimensions: ClassVar[tuple[int, ...]] = (2, 3)
    measured: tuple[str, ...] = ("vorticity", "potential", "current", "magnetic_field")
    invariants: tuple[str, ...] = ("total_energy", "cross_helicity", "squared_potential")
    has_energy_budget = may_grow = True

    def __init__(
        self,
        *,
        potential: Any = None,
        current: Any = None,
        magnetic_field: Any = None,
        mean_field: Point | None = None,
        resistivity: float = 0.0,
        hyperresistivity: float = 0.0,
        potential_forcing: Any = None,
        **fluid: Any,
    ) -> None:
        super().__init__(**fluid)
        field = self._solenoidal(
            current=current,
            potential=potential,
            magnetic_field=magnetic_field,
            mean_field=mean_field,
        )
        self.mean_field = field.mean
        flux = Carried(
            field.potential,
            diffusivity=not_negative(resistivity, "resistivity"),
            hyperdiffusivity=not_negative(hyperresistivity, "hyperresistivity"),
            energy=2 * (self.dimension == 2),
            parity=opposite(self._tangent) if self.dimension == 2 else self._tangent,
            constant=field.constant * (self.dimension == 2),
        )
        if potential_forcing is not None:
            parts = self._axial("potential_forcing", potential_forcing, unsteady=True)
            flux.source = VectorSource(potential=parts) if len(parts) > 1 else parts[0]
            self.invariants = ()
            if not flux.diffusivity:
                require_none_on_walls(parts, "without a resistivity, that piles flux up on it")
        self._carry_field(flux, field.curl)
        topological = ("squared_potential", "magnetic_helicity")
        if flux.diffuses:
            self._dissipates("cross_helicity", *topological)
        if any(field.mean):
            self.invariants = tuple(k for k in self.invariants if k not in topological)

    def sources(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        return {"vorticity": self._stress.torque(fields)}

    def wave_frequency(self, fields: Fields, fourier: Fourier) -> float:
        return max(super().wave_frequency(fields, fourier), self._stress.frequency(fields))

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        # In this order, and with what is done let go, a volume needs half the room.
        max_current = fourier.strongest(fields.pop("current"))
        if self.dimension == 2:
            topology = {"squared_potential": fields.mean_product("potential", "potential") / 2}
        else:
            topology = {"magnetic_helicity": self._helicity(fields, fourier)}
            del fields.spectra["magnetic_field"]
        fluid = super().diagnostics(fields, fourier)
        magnetic_energy = fields.mean_product("magnetic_field", "magnetic_field") / 2
        if fields.options.get("force") == "paper":
            fluid["filtered_energy"] = self._filtered_energy(fields, fourier)
        return fluid | {
            "magnetic_energy": magnetic_energy,
            "total_energy": fluid["kinetic_energy"] + magnetic_energy,
            "cross_helicity": fields.mean_product("velocity", "magnetic_field"),
            **topology,
            "max_current": max_current,
        }

    def energy_spectra(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        magnetic = fourier.energy(fields.read("magnetic_field"), self._tangent)
        return super().energy_spectra(fields, fourier) | {"magnetic": magnetic}

    def pressure_spectrum(self, fields: Fields, fourier: Fourier) -> Array:
        field = fields.read("magnetic_field")
        magnetic = fourier.forward((field**2).sum(0) / 2, even(self.dimension)) * (fourier.k > 0)
        tension = biot_savart.stress_pressure(fourier, field)
        return super().pressure_spectrum(fields, fourier) - tension - magnetic

    def energy_transfer(self, fields: Fields, fourier: Fourier) -> Array:
        a, u = self._stress.potential(fields), fields.read("velocity")
        b = self._stress.field_of(fourier, a)
        torque = biot_savart.stress_curl(fourier, *biot_savart.moments(*b))
        work = fourier.product(self.stream_function(fields, fourier), torque)
        emf = u[0] * b[1] - u[1] * b[0] if self.dimension == 2 else np.cross(u, b, axis=0)
        induction = fourier.product(fourier.k**2 * a, fourier.forward(emf, opposite(self._tangent)))
        return super().energy_transfer(fields, fourier) + fourier.summed(work + induction)

    @property
    def _tangent(self) -> Parity:
        return even(self.dimension, TANGENT)

    @property
    def _styles(self) -> dict[str, dict[str, Any]]:
        shown = {"settings": {"mean_field": self.mean_field}, "featured": False}
        current = {
            "key": "j",
            "featured": True,
            "lines": "potential" if self.dimension == 2 else None,
        }
        return {
            "potential": self._axial_style("potential", "a") | shown | {"key": "a"},
            "current": self._axial_style("current", "j") | shown | current,
            "magnetic_field": {"label": "field strength |B|", "key": "b", "featured": False},
        }

    def _carry_field(self, flux: Carried, current: Array) -> None:
        """In a plane as its potential, and in space as itself."""
        styles, name = self._styles, "potential" if self.dimension == 2 else "magnetic_field"
        if self.dimension == 2:
            self._carry_potential(name, flux, **styles[name])
            self.derive("current", Derived(name, 2, _current), **styles["current"])
            self.derive(
                "magnetic_field", Derived(name, 1, _magnetic_field), **styles["magnetic_field"]
            )
        else:
            flux.mean = self.mean_field
            self.carry(name, flux, **styles[name])
            self.derive("current", Derived(name, 2, _curl), **styles["current"])
            odd = opposite(self._tangent)
            self.solve("potential", self._vector_potential, True, parity=odd, **styles["potential"])
            self.measured = ("vorticity", "current", "magnetic_field")
        # These equations need only the field's stress, unless a mean field changes its size.
        is_read = not has_same_equations(type(self), MHD) or any(flux.slope)
        self._stress = self.include(MagneticStress(name, is_read=is_read))

    def _carry_potential(self, name: str, flux: Carried, **style: Any) -> None:
        # The mean field is the uniform slope of the potential.
        flux.slope = (-self.mean_field[1], self.mean_field[0])
        # A mean flow across it would shift the whole potential, which means nothing.
        flux.gauge = float(np.dot(flux.slope, self.mean_flow))
        if self._has_free_mean and any(flux.slope):
            self.include(Variable(GAUGE + name, 0.0, self._gauge_rate))
        self.carry(name, flux, **style)

    def _gauge_rate(self, fields: Fields, fourier: Fourier) -> float:
        u, v, _ = change(fields.variables)
        return float(v * self.mean_field[0] - u * self.mean_field[1])

    def _filtered_energy(self, fields: Fields, fourier: Fourier) -> float:
        """Of the u and B that have passed the filters. B comes from a, which aliases less."""
        shape, cutoffs = fields.filters
        potentials = self.stream_function(fields, fourier), self._stress.potential(fields)
        parts = (
            fourier.k * fourier.filtered(fourier.filter(shape, k), p, opposite(self._tangent))
            for k, p in zip(cutoffs, potentials, strict=True)
        )
        means = np.square([self._mean_now(fields), self.mean_field]).sum()
        return float(sum(fourier.norm(part) ** 2 for part in parts) + means) / 2

    def _helicity(self, fields: Fields, fourier: Fourier) -> float:
        parities = opposite(self._tangent), self._tangent
        potential = fourier.converted(self._stress.potential(fields), *parities)
        return fourier.inner(potential, fields.spectrum("magnetic_field", copy=False))

    def _vector_potential(self, fields: Fields, fourier: Fourier) -> Array:
        return fourier.inverse(self._stress.potential(fields), parity=opposite(self._tangent))


def _curl(*components: Array) -> Array:
    return np.stack(components)


def _current(dx: Array, dy: Array, laplacian: Array) -> Array:
    return -laplacian


def _magnetic_field(dx: Array, dy: Array, laplacian: Array) -> Array:
    return np.stack([dy, -dx])
