"""Calls a model's equations: in a step, and beforehand, to learn what they depend on."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..errors import InputError, NotStoredError
from ..grid import Array
from ..inputs import samples
from ..models import Model
from ..models.fields import Fields, Flow
from ..spectral.operators import Operators
from .numerics import Numerics

REHEARSED = {2: 23, 3: 11}  # cells a side; a prime, so that hardly any wave is zero at all nodes
PLACES = 512  # at which functions are probed: a source on a hundredth of the box meets five
Probe = Callable[[float], Array]  # of the time: values [component, place]
_METHODS = ("stream_function", "sources", "diagnostics", "dissipation", "flow", "velocity")


class Rehearsal:
    """The equations on a small grid, with the initial fields, at any time."""

    def __init__(self, model: Model, numerics: Numerics) -> None:
        self._model, self._numerics = model, numerics
        grid = model.domain.grid((REHEARSED[model.dimension],) * model.dimension)
        self._operators = Operators(grid, grid, "none", (grid.wavenumbers(),) * 2)
        band, random, self._values = self._operators.band, np.random.default_rng(0), {}
        for name in model.active:
            carried = model.carried[name]
            spectrum = samples.transform(carried.initial, model.domain).forward(carried.initial)
            values = band.inverse(carried.spectrum(band, band.adopt(spectrum)))
            # Terms that are in proportion to a field must show, even if it begins as none.
            self._values[name] = values if values.any() else 0.5 + random.random(values.shape)
        self._nodes = random.permutation(grid.points)[:PLACES]
        try:
            self._check_methods()
            flow, self._reads_time = self._flow(0.0)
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
        fields = step_fields(self._model, self._numerics, self._values, self._operators, time)
        with np.errstate(all="ignore"):
            fields.computed = self._model.filtered_sources(fields, self._operators)
            return self._model.flow(fields, time, self._operators), fields.is_time_read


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
    return fields
