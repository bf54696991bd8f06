"""The kinds of field that a model declares, and the values that its methods are handed."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..grid import Array, Parity, Point
from ..inputs.data import Scalar
from ..inputs.stirring import Stirring
from ..inputs.vectors import VectorSource
from ..spectral import mirror
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators

ROUND_OFF = 10  # of a field's last digit: no mode's round-off is as large
STIFFEST = 1e25  # of a rate of decay, so that it stays finite in single precision


@dataclass(frozen=True)
class Style:
    """How a field is shown and saved."""

    label: str
    signed: bool = False  # symmetric about zero, so it gets a diverging colour scale
    colormap: str | None = None  # Matplotlib's name for one
    featured: bool = False  # drawn when no field is named
    lines: str | None = None  # the field whose contours are drawn over it
    key: str | None = None  # that shows it in the window
    is_map: bool = False  # its values are positions, and it is shown as a deformed grid
    settings: Mapping[str, Any] = field(default_factory=dict)  # that its values do not hold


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
    energy_power: int | None = None  # a mode holds the energy kⁿ |θ|² / 2, if it holds any
    hyperdiffusivity: float = 0.0  # times -(-Δ)ⁿ θ
    hyperorder: float = 0.0  # that n; `carry` fills in the model's
    is_closed: bool = False  # the closure takes what reaches the cut-off
    stirring: Stirring | None = None  # of a vorticity
    parity: Parity = ()  # in the walls; `carry` makes it even by default
    fixed_slope: Point = ()  # of a background that acts only through a source
    constant: float = 0.0  # of a potential that is odd but for this; it is added to the output

    @property
    def is_vector(self) -> bool:
        return self.initial.ndim == 4

    @property
    def width(self) -> int:
        return 3 if self.is_vector else 1

    @property
    def kept_parity(self) -> Parity:
        return mirror.opposite(self.parity) if self.is_vector else self.parity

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
        return bool(self.diffusivity or self.hyperdiffusivity or self.is_closed)

    @property
    def is_fed(self) -> bool:
        """By a source that the user gave."""
        return self.source is not None or self.stirring is not None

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

    def energy_weights(self, fourier: Fourier) -> Array:
        """Each mode holds its weight times |θ|² / 2."""
        power = self.energy_power or 0
        return fourier.inverse_k2 ** (-power / 2) if power < 0 else fourier.k**power

    def work(self, fourier: Fourier, spectrum: Array, change: Array) -> float:
        """The rate at which the field gains energy, if its spectrum has this rate of change."""
        return fourier.inner(self.energy_weights(fourier) * spectrum, change)

    def loss(self, fourier: Fourier, spectrum: Array) -> float:
        """The rate at which it loses energy."""
        weights = fourier.remembered(
            (
                self.energy_power,
                self.diffusivity,
                self.damping,
                self.hyperdiffusivity,
                self.hyperorder,
            ),
            lambda: self.energy_weights(fourier) * self.decay_rates(fourier.k),
        )
        if self.hyperdiffusivity:  # a rate may be so high that round-off would count
            noise = ROUND_OFF * np.finfo(spectrum.dtype).eps * fourier.norm(spectrum)
            weights = weights * (np.abs(spectrum) > noise)
        return fourier.inner(weights * spectrum, spectrum)

    def background(self, *position: Array) -> Array:
        """What the periodic part lacks of the whole field."""
        return np.asarray(sum(s * at for s, at in zip(self.slope, position, strict=True)))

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


@dataclass(frozen=True)
class Solved:
    """A field that is not local. It is computed on a grid, and interpolated."""

    compute: Callable[["Fields", Fourier], Any]
    shape: tuple[int, ...] = ()
    along_x: bool = False  # it depends on no other coordinate


@dataclass(frozen=True)
class Shifted:
    """A carried scalar plus a background that never changes, `background(*position)`."""

    of: str
    background: Callable[..., Array]


@dataclass
class Flow:
    """Values on the velocity grid, and the rates that limit the time step."""

    velocity: tuple[Array, ...]
    sources: dict[str, Array] = field(default_factory=dict)  # of a vector, its potential
    frequency: float = 0.0  # angular, of the fastest oscillation anywhere
    stream_function: Any = None  # its spectrum before the filter, if the velocity came from that
    mean: Point = ()  # what the velocity has beside that


class Fields(Mapping[str, Array]):
    """A model's fields on a grid at one time. Under MPI, a rank has only its share of each."""

    def __init__(
        self,
        values: Mapping[str, Array],
        fourier: Fourier,
        time: float,
        options: Mapping[str, Any],
        fetch: Callable[["Fields", str], Array],  # a closure over them would keep them alive
    ) -> None:
        self.fourier, self._time, self.options = fourier, time, options
        self.is_time_read = False
        self.spectra: dict[str, Array] = {}  # those that have been asked for
        self._values, self._fetch = dict(values), fetch
        self._shared: dict[Callable[[Fields], Any], Any] = {}
        self.filters: tuple[str, tuple[Point, Point]]  # in a measurement: shape and cut-offs
        self.forecast: Any = None  # what the model keeps for one: see `Model.forecast`
        # Only in a step:
        self.operators: Operators
        self.integrals: Mapping[str, float] = {}  # of `Model.integrands`, until the step's start
        self.computed: dict[str, Array] = {}  # the spectra of the model's own sources, filtered
        self.unfiltered: dict[str, Array] = {}  # the same, before the filter
        self.given_sources: dict[str, Array] = {}  # the spectra of the sources that a user gave
        self.moments: Array | None = None  # see `Model.stressing`

    def __getitem__(self, name: str) -> Array:
        return self.seen(name).copy()  # a model may work on it in place

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    @property
    def time(self) -> float:
        self.is_time_read = True
        return self._time

    def spectrum(self, name: str) -> Array:
        """A field's Fourier amplitudes, at the wavenumbers `fourier.wavevector`."""
        return self.lent(name).copy()

    def lent(self, name: str) -> Array:
        """The spectrum itself, for a caller that leaves it as it is."""
        if name not in self.spectra:
            self.spectra[name] = self.fourier.forward(self.seen(name))
        return self.spectra[name]

    def seen(self, name: str) -> Array:
        """Likewise, the values."""
        if name not in self._values:
            self._values[name] = self._fetch(self, name)
        return self._values[name]

    def taken(self, name: str) -> Array:
        """The values, for the last that is likely to want them. They are not kept."""
        self.seen(name)
        return self._values.pop(name)

    def mean_product(self, one: str, other: str) -> float:
        """Over the domain, summed over the components of vectors."""
        a, b = self.seen(one), self.seen(other)
        pairs = zip(a, b, strict=True) if a.ndim > self.fourier.grid.dimension else [(a, b)]
        return sum(self.fourier.mean(first * second) for first, second in pairs)

    def shared(self, compute: Callable[["Fields"], Any]) -> Any:
        """`compute(fields)`, done once for all the methods that need it."""
        if compute not in self._shared:
            self._shared[compute] = compute(self)
        return self._shared[compute]
