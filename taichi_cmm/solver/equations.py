"""Calls a model's equations: in a step, and beforehand, to learn what they depend on."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..device.ranks import Communicator
from ..errors import InputError, NotStoredError
from ..grid import Array, Grid
from ..inputs import samples
from ..models import Model
from ..models.fields import Fields, Flow
from ..models.given import is_built_in
from ..spectral import mirror
from ..spectral.operators import Operators
from .numerics import Numerics

REHEARSED = {2: 23, 3: 11}  # cells a side; a prime, so that hardly any wave is zero at all nodes
PLACES = 512  # at which functions are probed: a source on a hundredth of the box meets five
Probe = Callable[[float], Array]  # of the time: values [component, place]
_METHODS = ("stream_function", "sources", "diagnostics", "dissipation", "flow", "velocity")


class Rehearsal:
    """The equations on a small grid, with the initial fields, at any time."""

    def __init__(self, model: Model, numerics: Numerics, ranks: Communicator) -> None:
        self._model, self._numerics = model, numerics
        grid = model.domain.periodic_grid((REHEARSED[model.dimension],) * model.dimension)
        self._operators = _operators_on(grid)
        band, random, self._values = self._operators.band, np.random.default_rng(0), {}
        for name in model.active:
            carried = model.carried[name]
            spectrum = samples.transform(carried.initial, model.domain).forward(carried.initial)
            values = band.inverse(carried.spectrum(band, band.adopt(spectrum)))
            # Terms that are in proportion to a field must show, even if it begins as none.
            self._values[name] = values if values.any() else 0.5 + random.random(values.shape)
            if grid.mirrors:
                own = mirror.symmetric(band, band.forward(self._values[name]), carried.parity)
                self._values[name] = band.inverse(own)
        self._nodes = random.permutation(grid.points)[:PLACES]
        try:
            self._check_methods()
            if grid.mirrors and not is_built_in(type(model)):
                self._check_walls()
            flow, self._reads_time = self._flow(0.0)
            if ranks.size > 1 and not is_built_in(type(model)):
                self._check_shared(ranks)
        except NotStoredError:  # a given velocity, without which its run can still be read
            flow, self._reads_time = Flow(()), False
        self.forced = list(flow.sources)  # the fields for which the model computes a source
        for name in flow.sources.keys() - model.carried.keys():
            raise InputError(
                f"{type(model).__name__} has a source for '{name}', which it does not carry. "
                f"It carries: {', '.join(model.carried)}."
            )

    def probes(self) -> dict[str | None, Probe]:
        """If the equations read the time: of each source, and under None of the velocity."""
        # A model's own `flow` is handed the time, which it may need only for given functions.
        is_handed = self._model.has_own_flow() and None not in self._model.given_by_field
        owners = (None, *self.forced) if self._reads_time or is_handed else ()
        probes = {owner: functools.partial(self._read, owner) for owner in owners}
        # Random numbers that are drawn at each call have no future to look into.
        return {owner: p for owner, p in probes.items() if np.array_equal(p(0.0), p(0.0))}

    def _check_shared(self, ranks: Communicator) -> None:
        """A user's equations must give the same when each rank has only its rows and modes."""
        random, grid = np.random.default_rng(0), self._operators.band.grid
        values = {n: v * random.uniform(0.9, 1.1, v.shape) for n, v in self._values.items()}
        rows, own = ranks.share(grid.shape[0]), _operators_on(grid, ranks)
        mine: Any = np.s_[..., rows.start : rows.stop, *[slice(None)] * (grid.dimension - 1)]

        def planes(operators: Operators, values: Mapping[str, Array]) -> list[Array]:
            flow = self._flow_of(values, operators, 0.0)[0]
            zeros = np.zeros(grid.shape_of(operators.band.rows))
            return [zeros + part for part in (*flow.velocity, *flow.sources.values())]

        alone, again = (planes(self._operators, values) for _ in range(2))
        shared = planes(own, {name: whole[mine] for name, whole in values.items()})
        limit = 1e-8 * max(np.abs(plane).max() for plane in alone)
        differs = any((abs(a[mine] - b) > limit).any() for a, b in zip(alone, shared, strict=True))
        if ranks.max(differs and all(map(np.array_equal, alone, again))):  # or else it is random
            raise InputError(
                f"{type(self._model).__name__} gives another flow on {ranks.size} ranks than on "
                "one. A rank has only some rows and modes: pick modes by a mask, such as "
                "`fourier.k == 0`, not by an index, and use `fourier.mean` and `fourier.largest`."
            )

    def _check_walls(self) -> None:
        """A source can be made to fit the walls, but a flow is not local."""
        model, band = self._model, self._operators.band
        fields = step_fields(model, self._numerics, self._values, self._operators, 0.0)
        if model.has_own_flow():
            parts = np.broadcast_arrays(np.zeros(band.grid.shape), *self._flow(0.0)[0].velocity)
            velocity = band.forward(np.array(parts[1:]))
        else:
            velocity = band.forward(np.array(model.velocity(fields, 0.0, band)))
        crossing = velocity - mirror.symmetric(band, velocity, mirror.even(model.dimension))
        if band.norm(crossing) > 1e-8 * band.norm(velocity):
            raise InputError(
                f"the flow of {type(model).__name__} crosses the walls. A field that gives ψ as a "
                "vorticity does must be zero on them: carry it with `zero_on`."
            )

    def _check_methods(self) -> None:
        """Names the usual slips in a new model."""
        model, band, title = self._model, self._operators.band, type(self._model).__name__
        for name in (name for name in _METHODS if not callable(getattr(model, name))):
            raise InputError(f"{title} sets self.{name}, which is a method of models. Rename it.")
        fields = step_fields(model, self._numerics, self._values, self._operators, 0.0)
        advice = "It returns spectra: take `fields.spectrum(name)` or `fourier.forward(values)`."
        for method in ("sources", *["stream_function"] * (not model.has_own_flow())):
            try:
                with np.errstate(all="ignore"):
                    found = getattr(model, method)(fields, band)
                if method == "sources" and not isinstance(found, Mapping):
                    raise InputError(f"{title}.sources must return a dict, by the fields' names.")
                for spectrum in found.values() if method == "sources" else [found]:
                    np.broadcast_shapes(np.shape(spectrum), band.k.shape)
                    if np.ndim(spectrum) == 0 and spectrum != 0:
                        raise InputError(f"{title}.{method} returns {spectrum}. {advice}")
            except ValueError as error:
                if "broadcast" not in str(error):
                    raise
                raise InputError(f"{title}.{method} mixes values and spectra. {advice}") from error

    def _read(self, owner: str | None, time: float) -> Array:
        flow, grid = self._flow(time)[0], self._operators.band.grid
        parts: Any = flow.sources[owner] if owner else flow.velocity
        parts = [parts] if owner and not self._model.carried[owner].is_vector else parts
        return np.nan_to_num([np.broadcast_to(p, grid.shape).flat[self._nodes] for p in parts])

    def _flow(self, time: float) -> tuple[Flow, bool]:
        return self._flow_of(self._values, self._operators, time)

    def _flow_of(
        self, values: Mapping[str, Array], operators: Operators, time: float
    ) -> tuple[Flow, bool]:
        fields = step_fields(self._model, self._numerics, values, operators, time)
        with np.errstate(all="ignore"):
            fields.computed = self._model.filtered_sources(fields, operators)
            return self._model.flow(fields, time, operators), fields.is_time_read


def _operators_on(grid: Grid, ranks: Communicator | None = None) -> Operators:
    return Operators(grid, grid, "none", (grid.wavenumbers(),) * 2, ranks=ranks)


def step_fields(
    model: Model, numerics: Numerics, values: Mapping[str, Array], operators: Operators, time: float
) -> Fields:
    def missing(fields: Fields, name: str) -> Array:
        if name in fields.spectra:  # a vector, of which only the potential was sampled
            return operators.band.inverse(fields.spectra[name])
        raise InputError(
            f"{type(model).__name__} reads '{name}' in a step, which has only its carried fields, "
            f"tracers aside: {', '.join(model.active)}. Compute others from `fields.spectrum`."
        )

    fields = Fields(values, operators.band, time, numerics.of_model, missing)
    fields.operators = operators
    fields.forecast = model.first_forecast(operators.velocity_grid.shape[0])  # until it is told
    return fields
