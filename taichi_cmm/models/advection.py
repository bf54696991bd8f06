"""Tracers in a given velocity: ∂t θ + u·∇θ = f + κ Δθ."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, choose
from ..grid import Array, Domain, Shape, point
from ..inputs import margins
from ..inputs.data import Scalar, components
from ..inputs.named_files import as_files, read_files
from ..inputs.records import Records
from ..inputs.samples import spline
from ..inputs.series import DEGREES, Series, find_domain
from ..inputs.values import axes_of, is_labelled
from ..inputs.walls import check_tangent, require_tangent, uniform_part, walled_axes
from ..spectral.fourier import Fourier, quick_length
from ..spectral.parity import TANGENT, even, listed
from .base import Model
from .fields import Fields

MARGIN = 1 / 12  # of a side, beyond each open edge of a flow that is no series
# By dimension: a preset's cells for which the map has one in each of the data's; the most nodes
# that are taken for that; and the fewest cells that it has in one of the data's even so
IN_DATA = {2: (64, 1024**2, 2), 3: (32, 128**3, 1)}
# The flow within a cell of a coast is far rougher than the rest, and is no part of the data. It
# would set every step and every remap, if those were as strict as elsewhere.
BESIDE_LAND = {"map_tolerance": 0.06, "tolerance": 0.01, "cfl": 6.0}


class Advection(Model):
    """Tracers or particles in a given flow, which may have divergence. Nothing is filtered.

    Args:
        velocity: The flow. It may depend on t, or be a series: a file, a pattern of files, a
            Dataset, or a DataArray for each component.
        stream_function: Its stream function, in place of `velocity`.
        open: The axes whose edges fluid may cross, as in "xy".
        series_interpolation: "cubic", the default, or "linear", in space and in time.
        **common: `size`, `origin`, `walls`, and `tracers`, a dict of each one's initial data.
    """

    name = "advection"
    valid_dimensions = (2, 3)
    keywords_in_time = ("velocity", "stream_function")
    _series: Series | None = None

    def __init__(
        self,
        *,
        velocity: Any = None,
        stream_function: Any = None,
        open: Any = None,
        series_interpolation: str | None = None,
        **common: Any,
    ) -> None:
        if velocity is not None and stream_function is not None:
            raise InputError("velocity and stream_function describe the same field. Give only one.")
        self._is_potential, size = velocity is None, common.get("size")
        self._key = "stream_function" if self._is_potential else "velocity"
        passed = stream_function if self._is_potential else velocity
        self._open = open
        self._interpolation = choose(
            "series_interpolation", series_interpolation or "cubic", DEGREES
        )
        self._given = self._found(passed, size)
        if isinstance(self._given, Records):
            self.axes, self.clock = self._given.axes, self._given.clock
            self._keep(self._key, passed, self._given)
        elif series_interpolation:
            raise InputError(f"{self._key} is no series, so leave series_interpolation out.")
        elif self._call.get(self._key) is passed:  # its arrays tell of the domain, and are stored
            self._call[self._key] = self._given
        super().__init__(**common)
        self._keep("open", open, "".join(self.axes[axis] for axis in self.domain.open) or None)
        if not self.catalogue.tracers:
            # Steps are judged by what they do to the fields. The longest waves judge displacements.
            sides = zip(self.axes, self.origin, self.size, strict=True)
            waves = (f"cos(2*pi*({axis} - ({start!r}))/{side!r})" for axis, start, side in sides)
            self._add_tracers({"marker": " + ".join(waves)})
            self.catalogue.unmeasured.append("marker")
        self._motion = [] if self._series else self._parts(self._given)
        self.catalogue.given += self._motion
        if self.is_regional or self._series:
            self.defaults = {"sample_ratio": 1} | (BESIDE_LAND if self.coast else {})
        if self.is_regional:
            style = {"label": "speed |u|" + " (m/s)" * self.domain.is_spherical, "key": "u"}
            tangent = even(self.dimension, TANGENT)
            self.solve("velocity", self._true_velocity, True, False, tangent, **style)
            self.catalogue.solved.pop("stream_function", None)  # only a whole box has one

    def velocity(self, fields: Fields, fourier: Fourier) -> Array:
        own = fourier.coarsest
        if self._series:
            time = fields.time if len(self.clock.records) > 1 else 0.0
            parities = listed(even(self.dimension, TANGENT), self.dimension)
            fields.given_velocity = values = self._series.on_rows(own.grid, own.rows, time)
            return fourier.adopt(own.forward(values, parities))
        is_unsteady = any(part.unsteady for part in self._motion)
        time, is_potential = fields.time if is_unsteady else 0.0, self._is_potential
        is_potential &= not self.domain.open
        if self.domain.walls and is_unsteady:
            check_tangent(self._motion, self._key, is_potential, time, is_quiet=True)
        values = np.array([part.on_rows(own, time) for part in self._motion])
        if self.domain.open:
            fields.given_velocity = values
        spectra = fourier.adopt(own.forward(values, [part.parity for part in self._motion]))
        if not is_potential:
            return spectra
        velocity = fourier.curl(spectra[0] if len(spectra) == 1 else spectra)
        velocity[:, fourier.k == 0] = np.reshape(uniform_part(self._motion, time)[0], (-1, 1))
        return velocity

    def parameters(self) -> dict[str, Any]:
        if not self._series:
            return {"open edges": self.domain.open}
        return self._series.records.parameters() | {"series_interpolation": self._interpolation}

    def require_inputs(self) -> None:
        if self._series:
            self._series.records.require_sources()

    def data_cells(self) -> Shape:
        return self._series.cells if self._series else ()

    def has_kink_at(self, time: float) -> bool:
        return bool(self._series and self._series.has_kink_at(time))

    def map_cells(self, cells: int) -> Shape | None:
        """A few in each of the data's, whose splines have a knot at each node."""
        if not self._series:
            return None
        unit, most, fewest = IN_DATA[self.dimension]
        data = np.array(self._series.cells)
        factor = min(cells // unit, max(fewest, (most / data.prod()) ** (1 / self.dimension)))
        factor = max(int(factor), math.ceil(cells / data.max()))
        return tuple(2 * quick_length(-(-factor * n // 2)) for n in data.tolist())

    def _true_velocity(self, fields: Fields, fourier: Fourier) -> Array:
        values = fourier.inverse(fields.velocity(), parity=even(self.dimension, TANGENT))
        return np.asarray(values * self.domain.metric(*fourier.grid.mesh(fourier.rows)))

    def _found(self, given: Any, size: Any) -> Any:
        """The records of a series, or else the data of a field."""
        axes = axes_of(size, self.axes)
        given = as_files(given, self._key, "xyz" if _has_three(given) else axes)
        parts = given if isinstance(given, list) else [given]
        if isinstance(given, Records) or any(callable(p) or np.isscalar(p) for p in parts):
            return read_files(given, axes)
        from ..inputs.survey import survey  # xarray is slow to import

        dimension = None if size is None else len(axes)
        records = given is not None and survey(given, self._key, dimension, bool(self._open))
        return records or read_files(given, axes)

    def _find_domain(self, size: Any, origin: Any, walled: Any) -> Domain:
        records = self._given if isinstance(self._given, Records) else None
        if records and size is None:  # and not from the tracers' coordinates
            domain = super()._find_domain((2 * math.pi,) * len(self.axes), origin, walled)
        else:
            domain = super()._find_domain(size, origin, walled)
        domain = replace(domain, open=walled_axes(self._open or "", "open", self.axes))
        for axis in {*domain.open} & {*domain.walls}:
            raise InputError(f"{self.axes[axis]} is named both in walls and in open. Choose one.")
        if records:
            domain = find_domain(records, domain, size is not None, origin is not None)
            self._series = Series(records, domain, self._interpolation)
            self.coast = self._series.coast
        elif domain.open:
            widths = (MARGIN * side * (n in domain.open) for n, side in enumerate(domain.size))
            domain = replace(domain, margins=point([*widths]))
        return domain

    def _parts(self, given: Any) -> list[Scalar]:
        """Of a flow that is no series."""
        if given is None:
            given = 0 if self.dimension == 2 else (0, 0, 0)
        if self.domain.open:
            return self._continued(given)
        read = self._axial if self._is_potential else self._vector
        parts = read(self._key, given, unsteady=True, is_tangent=True)
        for part in parts:
            means = (part.settings.get(key) for key in ("mean_flow", "mean_velocity"))
            if self._is_potential and np.any(mean := sum(m for m in means if m is not None)):
                raise InputError(
                    f"{part.source} leaves out its run's mean flow, {np.ravel(mean).tolist()}, and "
                    "advection has no mean_flow to add it to. Sample the velocity, and give that."
                )
            part.check_seams(1 + self._is_potential, "vorticity")
            if part.array is not None and not self._is_potential:  # a spline bends short waves
                part.spline = spline(part.smooth_values(), part.domain.walls, part.parity)
        return parts

    def _continued(self, given: Any) -> list[Scalar]:
        """The velocity's components in the solver's box, of a flow through open edges."""
        domain, count = self.domain, 1 if self._is_potential and self.dimension == 2 else 0
        pieces = [given] if count else components(given, self._key, self.axes, True)
        names = [self._key] if count else [f"{self._key} ({axis})" for axis in self.axes]
        inner = [
            self._checked(piece, name, True, domain=domain.closed)
            for piece, name in zip(pieces, names, strict=True)
        ]
        self._kept(given, inner[0] if count else inner)
        parts = margins.padded_velocity(inner, domain, self._is_potential)
        require_tangent(parts, self._key, is_potential=False)
        return parts


def _has_three(given: Any) -> bool:
    return isinstance(given, Sequence) and not is_labelled(given) and len(given) == 3
