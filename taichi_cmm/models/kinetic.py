"""What the kinetic models share: a distribution f of electrons in x and one or two velocities.

A velocity's range is finite, so f must vanish in its *margins*, the outer tenths. There the flow is
bent so as to be periodic.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy

from ..errors import InputError, warn
from ..grid import Array, Domain
from ..inputs import samples
from ..inputs.data import Data, Scalar
from ..spectral.fourier import Fourier
from .base import Model
from .fields import Fields, Shifted
from .terms import Outcome, Term

MARGIN = 0.1
DENSITY = "density"  # the variable: its spectrum along x
REFUSED, WARNED = 2e-3, 1e-4  # of f's peak at the start, and of its mass later, in the margins
STOPPED = 1e-2  # of its mass: by then its tail has reached the part where the flow is bent
ROUND_OFF, UNDERSHOOT = 1e-6, 1e-3  # of f's peak, below zero: what is let pass, and with a warning


class Kinetic(Model):
    """The base of `Vlasov` and `VlasovMaxwell`, and no model by itself."""

    name, is_phase_space = "", True
    charted = "electric_energy"
    kept_energy = 1e-3
    # Its flow is smooth, and streams across any number of cells in a step.
    defaults: Mapping[str, Any] = {
        "filter": "none",
        "cfl": 1e6,
        "sample_ratio": 2,
        "map_tolerance": 4e-4,
    }

    def _carry_distribution(self, distribution: Data, damping: float = 0.0) -> None:
        initial = self._scalar("distribution", distribution, sharp=True)
        self._check(initial)
        initial.check_periodic()
        initial.check_held()
        style: dict[str, Any] = {"label": "distribution f", "colormap": "magma", "key": "w"}
        self.carry("distribution", initial, damping=damping, exact=True, **style)
        self.solve("density", self._density, along_x=True, label="density n", key="j")
        style = {"label": "electric field E" + "x" * (self.dimension == 3), "signed": True}
        self.solve("electric_field", self._field, along_x=True, key="b", **style)
        change = Shifted("distribution", _LessMean(initial.values, self.domain))
        self.catalogue.add_shifted("perturbation", change, label="f − f₀", signed=True, key="w")
        self.include(_KeptDensity(self._shared_density))
        self._plasma_frequency = math.sqrt(self._integral(initial.values).max())

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        f, row = fields.read("distribution"), self._moments(fields, fourier)
        entropy = -fourier.mean(scipy.special.xlogy(f, np.abs(f))) * math.prod(self.size[1:])
        edge_share = row.pop("edge_share")
        return row | {"entropy": entropy, "edge_share": edge_share}

    def energy_spectra(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        return {"electric": fourier.power(fields.spectrum("electric_field")) / 2}

    def trouble(self, row: Mapping[str, float]) -> str | None:
        if row["edge_share"] <= WARNED:
            return None
        return (
            f"{row['edge_share']:.1e} of the distribution has reached the edge of v's range, where "
            f"the flow is not physical. Widen that range: the domain is {self.domain}."
        )

    def step_columns(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        f = fourier.ranks.sum(fields.read("distribution").sum(0, float))
        is_marginal = self._is_marginal(*fourier.grid.mesh()[1:])
        return {"edge_share": float((f * is_marginal).sum() / f.sum())}

    def beyond_reach(self, columns: Mapping[str, float]) -> str | None:
        if columns.get("edge_share", 0.0) <= STOPPED:
            return None
        return (
            "the plasma is about to leave the range of velocities. Start anew with a wider one, or "
            f"move it with `origin`: the domain is {self.domain}."
        )

    def _moments(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        v = fourier.grid.mesh()[1:]
        f = fourier.ranks.sum(fields.read("distribution").sum(0, float)) / fourier.grid.shape[0]
        mass, momentum, kinetic = (
            self._integral(f * weights).item()
            for weights in (np.ones_like(v[0]), v[0], sum(c**2 for c in v) / 2)
        )
        electric = float(np.mean(fourier.whole_line(self._field(fields, fourier)) ** 2)) / 2
        return {
            "electric_energy": electric,
            "kinetic_energy": kinetic,
            "total_energy": electric + kinetic,
            "mass": mass,
            "momentum": momentum,
            "edge_share": self._integral(f * self._is_marginal(*v)).item() / mass,
        }

    def _integral(self, values: Array) -> Array:
        """Over the velocities."""
        axes = tuple(range(1, self.dimension))
        return np.asarray(values.mean(axes, keepdims=True, dtype=float) * math.prod(self.size[1:]))

    def _density(self, fields: Fields, fourier: Fourier) -> Array:
        """Outside a step, it is the one that the last step found. A sum over the whole f would take
        filaments that have its spacing for a wave."""
        if fields.operators or DENSITY not in fields.variables:
            return self._integral(fields.read("distribution"))
        return values_along_x(fields.variables[DENSITY], fourier)

    def _field(self, fields: Fields, fourier: Fourier) -> Array:
        return -fourier.integral_along_x(fields.shared(self._shared_density))

    def _shared_density(self, fields: Fields) -> Array:
        return self._density(fields, fields.fourier)

    def _is_marginal(self, *v: Any) -> Array:
        parts = zip(v, self.domain.center[1:], self.size[1:], strict=True)
        beyond = (np.abs(at - middle) > (0.5 - MARGIN) * side for at, middle, side in parts)
        return np.asarray(functools.reduce(np.logical_or, beyond))

    def _check(self, initial: Scalar) -> None:
        f = initial.values if initial.array is None else initial.given
        if f.max() <= 0 or f.min() < -UNDERSHOOT * f.max():
            raise InputError(
                f"distribution goes down to {f.min():.3g}, and must be positive or zero, but not "
                "zero everywhere. Lower its perturbation, or write max(0, ...)."
            )
        if f.min() < -ROUND_OFF * f.max():
            warn(f"distribution goes down to {f.min():.3g}. That is carried along as it is.")
        f, (_, *v) = initial.values, self.domain.grid_of(initial.values).mesh()
        for axis, name in enumerate(self.axes[1:], 1):
            middles = [v[n] if n + 1 == axis else at for n, at in enumerate(self.domain.center[1:])]
            if (edge := (f * self._is_marginal(*middles)).max() / f.max()) > REFUSED:
                raise InputError(
                    f"distribution does not vanish at the edge: in the outer tenths of {name}'s "
                    f"range it is still {edge:.2g} of its peak. Widen {name}'s range, the domain's "
                    f"{('second', 'third')[axis - 1]} size."
                )
            if axis in initial.guessed_axes:
                self._name_doubt(f, v[axis - 1], axis)

    def _name_doubt(self, f: Array, v: Array, axis: int) -> None:
        """As f vanishes at both ends, its values cannot show where its rows lie. Only a plasma that
        comes out at rest, or in the middle of the range, shows that they were read right."""
        drift, cell = (f * v).sum() / f.sum(), self.size[axis] / f.shape[axis]
        if min(abs(drift), abs(drift - self.domain.center[axis])) > 0.02 * cell:
            name, start = self.axes[axis], self.origin[axis]
            warn(
                f"distribution has no coordinates along {name}, so its rows are taken to go from "
                f"{start:g} to {start + self.size[axis] - cell:g}. Its mean {name} is then "
                f"{drift:.4g}. If they include both ends, or are cell centres, that is "
                f"{cell / 2:.2g} too low: give the coordinates, or in a case file `endpoint`."
            )


class _KeptDensity(Term):
    def __init__(self, density: Callable[[Fields], Array]) -> None:
        self._density = density

    def finish(self, fields: Fields, outcome: Outcome) -> None:
        line = fields.fourier.whole_line(fields.shared(self._density))
        outcome.variables[DENSITY] = spectrum_along_x(line)


class _LessMean:
    """Minus f₀, the initial distribution's mean over x, as a function of the position."""

    def __init__(self, values: Array, domain: Domain) -> None:
        self._mean, self._domain = values.mean(0), Domain(domain.size[1:], domain.origin[1:])

    def __call__(self, x: Array, *v: Array) -> Array:
        return -samples.spline_at(self._spline, self._domain, *v)

    @functools.cached_property
    def _spline(self) -> Array:
        return samples.spline(self._mean)


def spectrum_along_x(line: Array) -> Array:
    return np.fft.rfft(line, norm="forward")[: (len(line) + 1) // 2]


def values_along_x(spectrum: Array, fourier: Fourier) -> Array:
    """On this rank's rows."""
    cells, rows = fourier.grid.shape[0], fourier.rows
    line = np.fft.irfft(spectrum[: (cells + 1) // 2], cells, norm="forward")
    return line[rows.start : rows.stop].reshape(len(rows), *[1] * (fourier.grid.dimension - 1))


def modes_along_x(spectrum: Array, fourier: Fourier) -> Array:
    """With the negative ones too, as `fourier` has them."""
    half = fitted(spectrum, (fourier.shape[0] + 1) // 2)
    return np.concatenate([half, half[:0:-1].conj()]).reshape(fourier.kx.shape)


def fitted(spectrum: Array, count: int) -> Array:
    """Cut or padded to so many modes."""
    padding = np.zeros(max(0, count - len(spectrum)), spectrum.dtype)
    return np.concatenate([spectrum[:count], padding])
