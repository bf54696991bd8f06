"""Tries a model's equations on a small grid, to find slips and to learn what they depend on."""

import functools
from collections.abc import Callable, Mapping, Sized
from typing import Any, NamedTuple

import numpy as np

from ..device.ranks import Communicator
from ..errors import InputError, NotStoredError
from ..grid import Array
from ..inputs import samples
from ..models import Model
from ..models.base import velocities
from ..models.fields import Fields
from ..models.given import is_built_in
from ..models.terms import Variable
from ..spectral.operators import Operators
from ..spectral.parity import even, opposite
from .equations import blank_fields, find_sources
from .numerics import Numerics

REHEARSED = {2: 23, 3: 11}  # cells a side; a prime, so that hardly any wave is zero at all nodes
PLACES = 512  # at which functions are probed: a source on a hundredth of the box meets five
Probe = Callable[[float], Array]  # of the time: values [component, place]
_METHODS = ("stream_function", "velocity", "sources", "diagnostics", "include")
_REPLACED = {  # methods that nothing calls, and what a model defines in their place
    "flow": "Return its sources from `sources`, and the spectra of its velocity from `velocity`",
    "first_forecast": "Include a `cmm.Variable`, or a `cmm.Term` that has a `forecast`",
}


class _Values(NamedTuple):
    """Each is [component, x, ...]."""

    velocity: Array  # of all flows
    sources: dict[str, Array]
    is_time_read: bool


class Rehearsal:
    """The equations with the initial fields, at any time."""

    def __init__(
        self, model: Model, numerics: Numerics, variables: Mapping[str, Array], ranks: Communicator
    ) -> None:
        self._model, self._numerics, self._title = model, numerics, type(model).__name__
        self._operators, random = _operators(model), np.random.default_rng(0)
        self._samples = {name: self._initial(name, random) for name in model.catalogue.active}
        self._nodes = random.permutation(REHEARSED[model.dimension] ** model.dimension)[:PLACES]
        self._variables = variables
        try:
            self._check_methods()
            first = self._values(0.0)
            if model.domain.walls and not is_built_in(type(model)):
                self._check_walls()
            if ranks.size > 1 and not is_built_in(type(model)):
                self._check_shared(ranks)
        except NotStoredError:  # a given velocity, without which its run can still be read
            first = _Values(np.zeros(()), {}, False)
        self._reads_time = first.is_time_read
        self.forced = list(first.sources)  # the fields for which the model computes a source

    def probes(self) -> list[tuple[str | None, Probe]]:
        """Of the equations that read the time, each with the field whose source it is."""
        probes: list[tuple[str | None, Probe]] = []
        terms = self._model.catalogue.terms
        # What is built in reads it only for given functions, which are probed themselves.
        if self._reads_time and not all(is_built_in(type(p)) for p in (self._model, *terms)):
            probes += [(o, functools.partial(self._read, o)) for o in (None, *self.forced)]
        for term in terms:
            if isinstance(term, Variable):
                term.rate(fields := self._fields(0.0))
                if fields.is_time_read:
                    probes.append((None, functools.partial(self._read_rate, term)))
        # Random numbers that are drawn at each call have no future to look into.
        return [(owner, p) for owner, p in probes if np.array_equal(p(0.0), p(0.0))]

    def _initial(self, name: str, random: np.random.Generator) -> Array:
        catalogue, field = self._model.catalogue, self._model.carried[name]
        band = self._operators[catalogue.flow_of(name)].band
        given = samples.transform(field.initial, catalogue.domain_of(name))
        spectrum = band.adopt(given.forward(field.initial, field.kept_parity))
        values = band.inverse(field.spectrum(band, spectrum), parity=field.parity)
        # Terms that are in proportion to a field must show.
        return values if values.any() else 0.5 + random.random(values.shape)

    def _check_methods(self) -> None:
        """Names the usual slips in a new model."""
        model, title = self._model, self._title
        for name in _METHODS:
            if not callable(getattr(model, name)):
                raise InputError(
                    f"{title} sets self.{name}, which is a method of models. Rename it."
                )
        for name, remedy in _REPLACED.items():
            if callable(getattr(type(model), name, None)):
                raise InputError(
                    f"{title} defines `{name}`, which the solver never calls. {remedy}."
                )
        fields, has_psi = self._fields(0.0), type(model).velocity is Model.velocity
        advice = "It returns spectra: take `fields.spectrum(name)` or `fourier.forward(values)`."
        for method in ("sources", "stream_function" if has_psi else "velocity"):
            try:
                with np.errstate(all="ignore"):
                    found = getattr(model, method)(fields, fields.fourier)
                if method == "sources" and not isinstance(found, Mapping):
                    raise InputError(f"{title}.sources must return a dict, by the fields' names.")
                for whole in found.values() if isinstance(found, Mapping) else [found]:
                    if (
                        method == "velocity"
                        and isinstance(whole, Sized)
                        and len(whole) != model.dimension
                    ):
                        raise InputError(f"{title}.velocity must return a spectrum for each axis.")
                    for spectrum in whole if method == "velocity" else [whole]:
                        np.broadcast_shapes(np.shape(spectrum), fields.fourier.shape)
                        if np.ndim(spectrum) == 0 and spectrum != 0:
                            raise InputError(f"{title}.{method} returns {spectrum}. {advice}")
            except ValueError as error:
                if "broadcast" not in str(error):
                    raise
                raise InputError(f"{title}.{method} mixes values and spectra. {advice}") from error

    def _check_walls(self) -> None:
        """A source can be made to fit the walls, but a flow is not local."""
        model, fields = self._model, self._fields(0.0)
        found, parity = velocities(model, fields), even(model.dimension)
        if type(model).velocity is Model.velocity:  # it has dropped what crosses them
            psi = model.stream_function(fields, fields.fourier)
            found = dict(psi) if isinstance(psi, Mapping) else {fields.flows[0]: psi}
            parity = opposite(parity)
        for flow, spectrum in found.items():
            band = fields.fourier_of(flow)
            spectrum = spectrum * (band.k > 0) + 0j
            crossing = spectrum - band.symmetric(spectrum, parity)
            if band.norm(crossing) > 1e-8 * band.norm(spectrum):
                raise InputError(
                    f"the flow of {self._title} crosses the walls. A field that gives ψ as a "
                    "vorticity does must be zero on them: carry it with `zero_on`."
                )

    def _check_shared(self, ranks: Communicator) -> None:
        """A user's equations must give the same when each rank has only its rows and modes."""
        random, dimension = np.random.default_rng(0), self._model.dimension
        whole = {n: v * random.uniform(0.9, 1.1, v.shape) for n, v in self._samples.items()}
        rows = ranks.share(REHEARSED[dimension])
        mine: Any = np.s_[..., rows.start : rows.stop, *[slice(None)] * (dimension - 1)]

        def planes(*where: Any) -> Array:
            found = self._values(0.0, *where)
            return np.concatenate([found.velocity, *found.sources.values()])

        alone, again = planes(whole), planes(whole)
        shared = planes({n: v[mine] for n, v in whole.items()}, _operators(self._model, ranks))
        differs = (np.abs(alone[mine] - shared) > 1e-8 * np.abs(alone).max()).any()
        if ranks.max(differs and np.array_equal(alone, again)):  # or else it is random
            raise InputError(
                f"{self._title} gives another flow on {ranks.size} ranks than on "
                "one. A rank has only some rows and modes: pick modes by a mask, such as "
                "`fourier.k == 0`, not by an index, and use `fourier.mean` and `fourier.largest`."
            )

    def _read(self, owner: str | None, time: float) -> Array:
        found = self._values(time)
        parts = found.sources[owner] if owner else found.velocity
        return np.nan_to_num(parts.reshape(len(parts), -1)[:, self._nodes])

    def _read_rate(self, variable: Variable, time: float) -> Array:
        with np.errstate(all="ignore"):
            rate = variable.rate(self._fields(time)).ravel()
        return np.outer(np.nan_to_num([rate.real, rate.imag]), np.ones(PLACES))

    def _fields(
        self,
        time: float,
        values: Mapping[str, Array] | None = None,
        operators: Mapping[str, Operators] | None = None,
    ) -> Fields:
        options, operators = self._numerics.of_model, operators or self._operators
        fields = blank_fields(self._model, options, operators, time, self._variables)
        fields.samples |= values or self._samples
        return fields

    def _values(self, time: float, *where: Any) -> _Values:
        model, fields = self._model, self._fields(time, *where)
        with np.errstate(all="ignore"):
            find_sources(model, fields)
            found, parity, sources = velocities(model, fields), even(model.dimension), {}
            moving = [fields.fourier_of(n).inverse(u, parity=parity) for n, u in found.items()]
            for name, source in fields.sources.items():
                field = model.carried[name]
                parts = source if field.is_vector else [source]
                sources[name] = fields.fourier_of(field.flow).inverse(parts, parity=field.parity)
        return _Values(np.concatenate(moving), sources, fields.is_time_read)


def _operators(model: Model, ranks: Communicator | None = None) -> dict[str, Operators]:
    found = {}
    for name, extent in model.catalogue.extents.items():
        grid = extent.domain.with_shape((REHEARSED[model.dimension],) * model.dimension)
        found[name] = Operators(grid, grid, "none", (grid.wavenumbers(),) * 2, ranks=ranks)
    return found
