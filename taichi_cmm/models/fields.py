"""The kinds of field that a model declares, and the values that its methods are handed."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..errors import InputError, choose
from ..grid import Array, Pair, Parity, Point
from ..inputs.data import Scalar
from ..inputs.gridded import Image
from ..inputs.vectors import VectorSource
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators
from ..spectral.parity import FREE, TANGENT, Parities, listed, of_kind, opposite

# A mode holds the energy w |θ|² / 2. This is the n of w = kⁿ, or it gives w for a grid's modes.
Energy: TypeAlias = float | Callable[[Fourier], Array] | None
GAUGE = "gauge_"  # before a field's name: a variable that is added to its output, beside `gauge`
STIFFEST = 1e25  # of a rate of decay, so that it stays finite in single precision


@dataclass(frozen=True)
class Style:
    """How a field is shown and saved."""

    label: str
    signed: bool = False  # symmetric about zero, so it gets a diverging colour scale
    is_sequential: bool = False  # it never gets one, though it may be negative
    colormap: str | None = None  # Matplotlib's name for one
    featured: bool = False  # drawn when no field is named
    lines: str | None = None  # the field whose contours are drawn over it
    key: str | None = None  # that shows it in the window
    is_map: bool = False  # its values are positions, and it is shown as a deformed grid
    settings: Mapping[str, Any] = field(default_factory=dict)  # that its values do not hold


class Judge(NamedTuple):
    """Errors in a field count against `yardstick(its size, that of the named field)`."""

    name: str  # of a carried field, or of a combination of those
    yardstick: Callable[[Array, Array], Array]


@dataclass
class Carried:
    """A scalar that moves with the fluid. Its periodic part is `θ₀(X) + slope·(X - x) + F`.

    In three dimensions it may be a vector, `mean + ∇×A`, that is frozen into the fluid. What is
    kept, here and in the solver, is then its potential, `A = ∇Xᵀ A₀(X) + F`. It stays solenoidal.
    """

    initial: Array
    slope: Point = (0.0, 0.0)  # of a uniform background that moves with it
    gauge: float = 0.0  # a potential's uniform rate of change, added to the output alone
    forced: bool = False  # the model computes a source for it
    source: Scalar | VectorSource | None = None  # a given source
    passive: bool = False  # the flow does not depend on it
    exact: Scalar | None = None  # evaluated in place of the spline, so that edges stay sharp
    damping: float = 0.0  # the rate at which its periodic part decays, at every scale
    diffusivity: float = 0.0
    mean: Point = (0.0, 0.0, 0.0)  # of a vector
    energy: Energy = None  # if it holds any
    conjugate: Callable[["Fields"], Array] | None = None  # the energy's derivative, if not w θ
    flow: str | None = None  # that moves it; by default the first
    judge: Judge | None = None  # if its errors do not count against its own size
    hyperdiffusivity: float = 0.0  # times -(-Δ)ⁿ θ
    hyperorder: float = 0.0  # that n; `carry` fills in the model's
    is_closed: bool = False  # the closure takes what reaches the cut-off
    is_stirred: bool = False  # a random force is among its sources
    has_no_slip: bool = False  # a term holds its flow to the walls, where it is then not zero
    parity: Parity = ()  # in the walls; `carry` makes it even by default
    fixed_slope: Point = ()  # of a background that acts only through a source
    is_on_grid: bool = False  # as a diffusing field is, since a reaction needs that
    given_range: Pair | None = None  # of a tracer's data, before any interpolation
    image: Image | None = None  # that data, if it may have holes
    inflow: Scalar | None = None  # a tracer's value where fluid enters through an open edge
    constant: float = 0.0  # of a potential that is odd but for this; it is added to the output

    @property
    def is_vector(self) -> bool:
        return self.initial.ndim == 4

    @property
    def width(self) -> int:
        return 3 if self.is_vector else 1

    @property
    def kept_parity(self) -> Parity:
        if self.is_vector:
            return opposite(self.parity)
        is_held = self.diffuses and not self.has_no_slip  # at zero, if it is odd
        return of_kind(self.parity, TANGENT) if is_held else self.parity

    @property
    def source_parity(self) -> Parity:
        return of_kind(self.parity, FREE)

    @property
    def kept_source_parity(self) -> Parity:
        """Of what is kept of its source or its data, which need not be zero on a wall."""
        return of_kind(self.kept_parity, FREE)

    @property
    def coupling(self) -> Array:
        """What a displacement X - x adds to each component that is kept, through the background."""
        if self.is_vector:
            return np.cross(np.eye(3), self.mean)
        return np.array([self.slope]) * (not self.slope_is_source)

    @property
    def slope_is_source(self) -> bool:
        """What the background has added decays too, so the map alone no longer gives it."""
        return bool(self.damping and any(self.slope) and not self.diffuses)

    @property
    def diffuses(self) -> bool:
        return bool(self.diffusivity or self.hyperdiffusivity or self.is_closed or self.is_on_grid)

    @property
    def is_fed(self) -> bool:
        """By a source that the user gave."""
        return self.source is not None or self.is_stirred

    @property
    def accumulates(self) -> bool:
        return self.forced or self.is_fed or self.slope_is_source

    @property
    def source_parts(self) -> list[Scalar]:
        if isinstance(self.source, VectorSource):
            return [*self.source.parts]
        return [] if self.source is None else [self.source]

    def decay_rates(self, k: Array) -> Array:
        """At these wavenumbers, by diffusion and damping."""
        rates = self.diffusivity * k**2 + self.damping
        if self.hyperdiffusivity:  # its two factors may each be beyond the range of numbers
            with np.errstate(over="ignore"):
                scaled = k * self.hyperdiffusivity ** (1 / (2 * self.hyperorder))
                rates = rates + np.minimum(scaled ** (2 * self.hyperorder), STIFFEST)
        return rates

    def left_after(self, age: float) -> float:
        """Duhamel's factor: what damping leaves of what a frozen field had so long ago."""
        return math.exp(-self.damping * age)

    def decay_on(self, fourier: Fourier) -> Array:
        """Those rates, for each of a grid's modes."""
        key = "decay", self.diffusivity, self.damping, self.hyperdiffusivity, self.hyperorder
        return fourier.remembered(key, lambda: self.decay_rates(fourier.k))

    def background(self, *position: Array) -> Array:
        """What the periodic part lacks of the whole field."""
        return ramp(self.slope, position)

    def spectrum(self, fourier: Fourier, kept: Array) -> Array:
        """The field's, from that of what is kept of it."""
        if not self.is_vector:
            return kept
        spectrum = fourier.curl(kept)
        if any(self.mean):
            spectrum[:, fourier.k == 0] = np.array(self.mean)[:, None]
        return spectrum


@dataclass(frozen=True)
class Derived:
    """A field made at each point from a carried scalar's gradient and Δ, or a vector's curl."""

    of: str
    order: int  # 2 if it reads Δ or a curl, else 1
    compute: Callable[..., Array]
    inputs: int = 3  # the number of those derivatives

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """() for a scalar."""
        return np.shape(self.compute(*np.ones((self.inputs, 1))))[:-1]

    @cached_property
    def matrix(self) -> Array | None:
        """Its weights of the derivatives, if it is linear in them."""
        trial = np.random.default_rng(0).normal(size=(self.inputs, 9))
        with np.errstate(all="ignore"):
            matrix = np.asarray(self.compute(*np.eye(self.inputs)))
            return matrix if np.allclose(self.compute(*trial), matrix @ trial) else None

    def parities(self, of: Carried) -> list[Parity]:
        """Of its components: how they answer when its inputs are mirrored."""
        inputs = (
            listed(opposite(of.parity), 3) if of.is_vector else listed(of.parity, len(of.parity))
        )
        signs = np.sign(inputs if of.is_vector else [*inputs, of.parity])
        trial = np.random.default_rng(0).normal(size=(self.inputs, 9))
        with np.errstate(all="ignore"):
            plain = np.atleast_2d(self.compute(*trial))
            alike = [np.nansum(plain * self.compute(*(s[:, None] * trial)), 1) for s in signs.T]
        return [tuple(own) for own in np.where(np.transpose(alike) < 0, -FREE, FREE).tolist()]


@dataclass(frozen=True)
class Solved:
    """A field that is not local. It is computed on a grid, and interpolated."""

    compute: Callable[["Fields", Fourier], Any]
    shape: tuple[int, ...] = ()
    along_x: bool = False  # it depends on no other coordinate
    parity: Parity = ()  # without one, its values come with their images


@dataclass(frozen=True)
class Combined:
    """A weighted sum of other scalars at each point, which different flows may carry."""

    weights: Mapping[str, float]
    background: Callable[..., Array] | None = None  # of the position; it is added


class Before(NamedTuple):
    """At the start of a step."""

    variables: Mapping[str, Array]
    velocities: Mapping[str, Array]  # each flow's spectra, filtered


class Fields(Mapping[str, Array]):
    """A model's fields at one time, each on the grid of its flow.

    Under MPI, a rank has only its share of each.
    """

    def __init__(
        self,
        grids: Mapping[str, Fourier],
        flow_of: Callable[[str], str],
        parity_of: Callable[[str], Parities | None],
        time: float,
        variables: Mapping[str, Array],
        options: Mapping[str, Any],
        fetch: Callable[["Fields", str], Array],  # a closure over them would keep them alive
        find_velocity: Callable[["Fields"], Mapping[str, Array]],
    ) -> None:
        self._grids, self._flow_of, self._time = grids, flow_of, time
        self._parity_of = parity_of if next(iter(grids.values())).grid.walls else lambda _: None
        self._fetch, self._find_velocity = fetch, find_velocity
        self.flows, self.variables, self.options = list(grids), variables, options
        self.fourier = grids[self.flows[0]].handed
        self.is_time_read = False
        self.samples: dict[str, Array] = {}  # the values that are at hand
        self.spectra: dict[str, Array] = {}  # and the spectra
        self._shared: dict[Callable[[Fields], Any], Any] = {}
        self.filters: tuple[str, tuple[Point, Point]]  # in a measurement: shape and cut-offs
        # Only in a step:
        self.operators: Mapping[str, Operators] = {}  # of each flow
        self.dt, self.fastest_decay = 0.0, math.inf  # what decays sooner is gone within the step
        self.before: Before | None = None
        self.integrals: Mapping[str, float] = {}  # of `Model.integrands`, until the step's start
        self.moments: dict[str, Array] = {}  # of the fields that keep them: see `Term.moments`
        self.diffused: dict[str, tuple[Fourier, Array]] = {}  # whole spectra, on their own grids
        self.sources: dict[str, Array] = {}  # the spectra of the model's own, filtered
        self.given_sources: dict[str, Array] = {}  # and of those that a user gave
        self.velocities: dict[str, Array] = {}  # each flow's spectra, filtered
        self.given_velocity: Array | None = None  # its values, if it is too rough for a series

    def __getitem__(self, name: str) -> Array:
        values = self.read(name)  # a model gets a copy, and may work on it in place
        return self._grids[self._flow_of(name)].with_images(values, self._parity_of(name))

    def __contains__(self, name: object) -> bool:
        return name in self.samples

    def __iter__(self) -> Iterator[str]:
        return iter(self.samples)

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def time(self) -> float:
        self.is_time_read = True
        return self._time

    def fourier_of(self, flow: str | None) -> Fourier:
        """The wavenumbers and transforms of a flow's grid."""
        return self._grids[self._named(flow)].handed

    def operators_of(self, flow: str | None) -> Operators:
        return self.operators[self._named(flow)]

    def filtered_velocity(self, flow: str | None) -> Array:
        return self.velocities[self._named(flow)]

    def velocity(self, flow: str | None = None) -> Array:
        """The spectra of a flow's unfiltered velocity."""
        return self._find_velocity(self)[self._named(flow)]

    def spectrum(self, name: str, copy: bool = True) -> Array:
        """A field's Fourier amplitudes. Without a `copy`, they must be left as they are."""
        if name not in self.spectra:
            values = self.read(name)
            self.spectra[name] = self._grids[self._flow_of(name)].forward(
                values, self._parity_of(name)
            )
        return self.spectra[name].copy() if copy else self.spectra[name]

    def read(self, name: str) -> Array:
        """A field's values in the box, for a caller that leaves them as they are."""
        if name not in self.samples:
            self.samples[name] = self._fetch(self, name)
        return self.samples[name]

    def pop(self, name: str) -> Array:
        """The values, for the last that is likely to want them. They are not kept."""
        self.read(name)
        return self.samples.pop(name)

    def mean_product(self, one: str, other: str) -> float:
        """Over the domain, summed over the components of vectors."""
        a, b, fourier = self.read(one), self.read(other), self._grids[self._flow_of(one)]
        pairs = zip(a, b, strict=True) if a.ndim > fourier.grid.dimension else [(a, b)]
        return sum(
            fourier.mean(fourier.spread(first) * fourier.spread(second)) for first, second in pairs
        )

    def shared(self, compute: Callable[["Fields"], Any]) -> Any:
        """`compute(fields)`, done once for all the methods that need it."""
        if compute not in self._shared:
            self._shared[compute] = compute(self)
        return self._shared[compute]

    def _named(self, flow: str | None) -> str:
        if flow in self._grids:
            return str(flow)
        return self.flows[0] if flow is None else choose("flow", flow, self.flows)


def ramp(slope: Point, position: Sequence[Array]) -> Array:
    return np.asarray(sum(s * at for s, at in zip(slope, position, strict=True)))


def by_flow(found: Any, flows: Sequence[str], method: str) -> dict[str, Any]:
    """What a model's method has returned, under the name of each flow."""
    if not isinstance(found, Mapping) and len(flows) == 1:
        return {flows[0]: found}
    if not isinstance(found, Mapping) or found.keys() != set(flows):
        raise InputError(
            f"{method} must return a dict with a spectrum for each of the flows: "
            f"{', '.join(map(repr, flows))}. A field names its flow in `carry`."
        )
    return {flow: found[flow] for flow in flows}
