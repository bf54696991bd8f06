"""Layers of an ocean or an atmosphere, each of which carries its own potential vorticity:

    Dᵢ(qᵢ + Qᵢ) = 0,    qᵢ = -Δψᵢ + (Sψ)ᵢ,

where S stretches the layers, and the background Q has a uniform slope. The lowest feels the floor.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..grid import Array, point
from ..inputs import samples
from ..inputs.data import Data
from ..inputs.layers import Layers, one_for_each
from ..inputs.stirring import table
from ..inputs.values import not_negative, number, switch, vector
from ..spectral.fourier import Fourier
from .base import Model
from .closure import VORTICITY, Closure
from .energy import ENERGY_BUDGET, EnergyBudget, Friction
from .fields import Carried, Fields, Judge
from .floor import Floor
from .stirring import Stirring
from .terms import Response


class QuasiGeostrophic(Model):
    """Quasi-geostrophic layers on a β-plane, listed from the top, in any consistent units.

    Args:
        depths: The thickness of each layer.
        reduced_gravity: That of each interface between them.
        coriolis: The Coriolis parameter f.
        beta: Its gradient along y.
        potential_vorticity: The initial q of each layer, without its background.
        stream_function: The initial ψ of each layer, in place of that.
        layer_flows: A uniform velocity for each layer, which is held.
        topography: The height of the floor.
        bottom_drag: The rate at which the floor takes the lowest layer's vorticity.
        stirring: A random force on the top layer, as for `Euler`.
        closure: Whether to take out what cascades to the cut-off, as turbulence needs.
        **common: `size`, `origin` and `tracers`.
    """

    name = "quasi-geostrophic"
    keywords_by_layer = ("potential_vorticity", "stream_function")
    has_energy_budget = may_grow = True

    def __init__(
        self,
        *,
        depths: Any,
        reduced_gravity: Any = (),
        coriolis: float | None = None,
        beta: float = 0.0,
        potential_vorticity: Any = None,
        stream_function: Any = None,
        layer_flows: Any = None,
        topography: Data | None = None,
        bottom_drag: float = 0.0,
        stirring: Mapping[str, float] | None = None,
        closure: bool = False,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        if self.domain.walls:
            raise InputError(f"the {self.name} model has no walls: its plane is periodic.")
        self._layers = layers = Layers.checked(depths, reduced_gravity, coriolis)
        self._flows = [str(n + 1) for n in range(len(layers.shares))]
        self._names = [f"potential_vorticity_{flow}" for flow in self._flows]
        held = [(0, 0)] * len(self._flows) if layer_flows is None else layer_flows
        held = one_for_each(held, "layer_flows", len(self._flows))
        pairs = zip(held, self._flows, strict=True)
        self._held = np.array([vector(own, f"layer_flows of layer {n}", 2) for own, n in pairs])
        self.mean_flow = dict(zip(self._flows, map(point, self._held), strict=True))
        self._slopes = layers.stretching @ self._held[:, ::-1] * (-1, 1) + (0, number(beta, "beta"))
        drag = not_negative(bottom_drag, "bottom_drag")
        initial = self._initial(potential_vorticity, stream_function)
        for layer, values in enumerate(initial):
            self._carry_layer(layer, values, drag * (layer == len(initial) - 1))

        self.include(EnergyBudget())
        if drag:
            self.include(Friction(self._names[-1], self._put_back))
        self._floor = None
        height = self._scalar("topography", 0 if topography is None else topography).smooth_values()
        if np.ptp(height):
            self._floor = self.include(Floor(self._names[-1], layers.of_floor(height)))
        if switch(closure, "closure"):
            self.include(Closure())
        if stirring is not None:
            shell = self.include(Stirring(self._names[0], **table(stirring))).shell
            self._keep("stirring", stirring, vars(shell))
            # The floor passes the noise to a layer that may be empty, and no step could follow.
            self.carried[self._names[-1]].judge = Judge(self._names[0], np.maximum)
        is_sheared = np.ptp(self._held, 0).any()
        self._is_driven = bool(is_sheared or (self._floor and self._held[-1].any()))
        if not self._is_driven and stirring is None:
            is_lossy = drag or self.catalogue.diffusing
            self.invariants = (ENERGY_BUDGET if is_lossy else "total_energy",)

    def parameters(self) -> dict[str, Any]:
        return dataclasses.asdict(self._layers) | {"layer_flows": self.mean_flow}

    def stream_function(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        return {flow: self._psi(fields, layer) for layer, flow in enumerate(self._flows)}

    def sources(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        """The backgrounds are held, so their own flows carry none of their slopes into q."""
        drifts = zip(self._names, (self._held * self._slopes).sum(1).tolist(), strict=True)
        return {name: drift * (fourier.k == 0) for name, drift in drifts if drift}

    def response(self, name: str, fourier: Fourier) -> Response:
        layer = self._names.index(name)
        shares = fourier.k**2 * self._inversion(fourier)[:, layer]
        return Response(dict(zip(self._flows, shares, strict=True)), self._layers.shares[layer])

    def wave_frequency(self, fields: Fields, fourier: Fourier) -> float:
        spin = max(fourier.largest(fields.read(name)) for name in self._names) / 2
        waves = np.einsum("i,ii...", np.hypot(*self._slopes.T), self._inversion(fourier))
        return max(spin, fourier.largest(fourier.k * waves))

    def integrands(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        return {"injected_energy": fields.shared(self._conversion)} if self._is_driven else {}

    def step_columns(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        return {"injection": fields.shared(self._conversion)} if self._is_driven else {}

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        spectra, layers = self.energy_spectra(fields, fourier), {}
        row = {f"{kind}_energy": fourier.total(spectrum) for kind, spectrum in spectra.items()}
        for layer, (flow, name) in enumerate(zip(self._flows, self._names, strict=True)):
            speed = fourier.norm(fourier.k * self._psi(fields, layer))
            layers[f"kinetic_energy_{flow}"] = speed**2 / 2
            layers[f"enstrophy_{flow}"] = fields.mean_product(name, name) / 2
        return row | {"total_energy": sum(row.values())} | layers

    def energy_spectra(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        """Of the eddies, without the held flows, as means over the depth."""
        psi = np.array([self._psi(fields, layer) for layer in range(len(self._flows))])
        kinetic = np.tensordot(self._layers.shares, fourier.power(fourier.k * psi), 1)
        potential = np.tensordot(self._layers.stiffness, fourier.power(np.diff(psi, axis=0)), 1)
        return {"kinetic": kinetic / 2, "potential": potential / 2}

    def _initial(self, potential_vorticity: Any, stream_function: Any) -> list[Array]:
        if potential_vorticity is not None and stream_function is not None:
            raise InputError(
                "potential_vorticity and stream_function describe the same field. Give only one."
            )
        key = "potential_vorticity" if stream_function is None else "stream_function"
        given = potential_vorticity if stream_function is None else stream_function
        count = len(self._flows)
        each = one_for_each([0] * count if given is None else given, key, count)
        scalars = [
            self._checked(data, f"{key} of layer {n}", False) for n, data in enumerate(each, 1)
        ]
        for scalar in scalars:
            scalar.check_seams(0 if stream_function is None else 2, "potential vorticity")
        if given is not None:
            self._keep(key, given, scalars)
        values = [scalar.smooth_values() for scalar in scalars]
        if stream_function is None:
            pairs, scale = zip(values, scalars, strict=True), max(np.abs(q).max() for q in values)
            return [samples.without_mean(q, q.mean(), own.setting, scale) for q, own in pairs]
        shape = tuple(np.max([own.shape for own in values], 0).tolist())
        psi = np.array([s.resampled(own, shape) for s, own in zip(scalars, values, strict=True)])
        fourier = samples.transform(psi, self.domain)
        spectra = fourier.forward(psi) * (fourier.k > 0)
        stretched = np.tensordot(self._layers.stretching, spectra, 1)
        return list(fourier.inverse(fourier.k**2 * spectra + stretched))

    def _carry_layer(self, layer: int, initial: Array, drag: float) -> None:
        flow, name = self._flows[layer], self._names[layer]
        field = Carried(
            initial,
            point(self._slopes[layer]),
            damping=drag,
            flow=flow,
            energy=VORTICITY,
            conjugate=functools.partial(self._conjugate, layer=layer),
        )
        self.carry(name, field, label=f"potential vorticity q, layer {flow}", signed=True, key="w")
        self.catalogue.require_no_tracer(f"stretching_{flow}")
        stretching = functools.partial(self._stretching_values, layer=layer)
        self.solve(
            f"stretching_{flow}", stretching, label=f"stretching Sψ, layer {flow}", signed=True
        )
        weights = {name: 1, f"stretching_{flow}": -1}
        self.combine(
            f"vorticity_{flow}", weights, label=f"vorticity, layer {flow}", signed=True, key="j"
        )

    def _inversion(self, fourier: Fourier) -> Array:
        """[layer of ψ, layer of q, ...]"""
        return fourier.remembered(self._layers, lambda: self._layers.inversion(fourier.k))

    def _psi(self, fields: Fields, layer: int) -> Array:
        pairs = zip(self._inversion(fields.fourier)[layer], self._names, strict=True)
        return np.asarray(sum(gain * fields.spectrum(name, copy=False) for gain, name in pairs))

    def _conjugate(self, fields: Fields, layer: int) -> Array:
        return self._layers.shares[layer] * self._psi(fields, layer)

    def _stretched(self, fields: Fields, layer: int) -> Array:
        vorticity = fields.fourier.k**2 * self._psi(fields, layer)
        return fields.spectrum(self._names[layer], copy=False) - vorticity

    def _put_back(self, fields: Fields) -> Array:
        """The drag damps all of q, at any scale, and this restores all but the vorticity."""
        return self.carried[self._names[-1]].damping * self._stretched(fields, -1)

    def _stretching_values(self, fields: Fields, fourier: Fourier, layer: int) -> Array:
        return fourier.inverse(self._stretched(fields, layer))

    def _conversion(self, fields: Fields) -> float:
        """The rate at which the held flows feed the eddies."""
        fourier, power = fields.fourier, 0.0
        gain = fields.operators_of(None).velocity_filter
        for layer, (name, (u, v)) in enumerate(zip(self._names, self._held.tolist(), strict=True)):
            whole = fields.spectrum(name, copy=False)
            if self._floor and name == self._names[-1]:
                whole = whole + self._floor.spectrum(fourier)
            swept = -1j * (u * fourier.kx + v * fourier.ky) * whole
            power += fourier.inner(gain * self._conjugate(fields, layer), swept)
        return power
