"""A divergence-free field can be given by its curl, its potential or itself.

In a plane the curl and the potential have one component, and in space three.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, warn
from ..grid import Array, Domain, Parity, Point, point
from ..spectral import biot_savart
from ..spectral.fourier import Fourier
from ..spectral.parity import FREE, TANGENT, even, of_component, of_kind, opposite
from .data import Scalar, first_grid, probe_times
from .names import roles
from .samples import mean, spline, transform, without_mean
from .walls import uniform_part

REFUSED_DIVERGENCE = 0.1  # of the field's amplitude; less is taken for discretisation error
KEPT_DIVERGENCE = 1e-3  # in a vector that is used as it is given
SLIGHT = 1e-7  # of a force: a smaller mean, or part with a curl, is the round-off of its data


class Solenoidal(NamedTuple):
    """The field is `mean + ∇×potential`."""

    curl: Array
    potential: Array
    mean: Point
    constant: float = 0.0  # that a plane's potential was given with, between walls
    held: Point = ()  # the part of the mean that was given as a background


class VectorSource:
    """A given source: a `curl`, plus the curl of a `potential`. Like the field that it feeds, it is
    kept as itself in a plane, and as its potential in a volume."""

    def __init__(self, curl: Sequence[Scalar] = (), potential: Sequence[Scalar] = ()) -> None:
        self._curl, self._potential, self.parts = curl, potential, [*curl, *potential]
        self.unsteady = any(part.unsteady for part in self.parts)
        self._last: tuple[object, Array, Array] | None = None

    def on_rows(self, fourier: Fourier, t: float) -> Array:
        return self._at(fourier, t)[0]

    def mean(self, fourier: Fourier, t: float) -> Array:
        """Of the potential, as a force has one that no curl shows."""
        return self._at(fourier, t)[1]

    @functools.cached_property
    def has_mean(self) -> bool:
        """At first, as far as it can be told from the error of sampled data."""
        times = probe_times(*self._potential) if self._potential else ()
        return any(any(_means(self._potential, time, SLIGHT)) for time in times)

    def _at(self, fourier: Fourier, t: float) -> tuple[Array, Array]:
        key = (fourier.grid, fourier.rows, t if self.unsteady else 0.0)
        if self._last is None or self._last[0] != key:
            is_plane, terms = fourier.grid.dimension == 2, []
            means = np.zeros(fourier.grid.dimension)
            if self._curl:
                curl = spectrum_of(self._curl, fourier, t)
                terms.append(curl[0] if is_plane else biot_savart.uncurl(fourier, curl))
            if self._potential:
                spectrum = spectrum_of(self._potential, fourier, t)
                means = fourier.ranks.sum(spectrum[:, fourier.k == 0].real.sum(1))
                means[np.abs(means) < SLIGHT * fourier.norm(spectrum)] = 0
                keep = Fourier.curl if is_plane else biot_savart.solenoidal
                size, kept = fourier.norm(spectrum), keep(fourier, spectrum)
                left = fourier.norm(kept * fourier.inverse_k2**0.5 if is_plane else kept)
                terms.append(kept * (left > SLIGHT * size))  # or else it is a gradient
            if is_plane:
                own = opposite(even(2))
            else:
                own = _parity(self._potential) if self._potential else opposite(_parity(self._curl))
            self._last = key, fourier.inverse(np.sum(terms, 0), parity=own), means
        return self._last[1:]


def spectrum_of(parts: Sequence[Scalar], fourier: Fourier, t: float) -> Array:
    mesh = fourier.grid.mesh(fourier.rows)
    return np.array([fourier.forward(part(*mesh, t), part.parity) for part in parts])


def no_field(domain: Domain) -> Solenoidal:
    zeros = np.zeros((3,) * (domain.dimension == 3) + domain.nodes((8,) * domain.dimension).shape)
    return Solenoidal(zeros, zeros, (0.0,) * domain.dimension)


def from_potential(given: Sequence[Scalar], curl_name: str) -> Solenoidal:
    potential, fourier = _joined(given, 2, curl_name)
    spectrum, parity = fourier.forward(potential, _parity(given)), of_kind(_parity(given), FREE)
    curl = fourier.inverse(fourier.curl(fourier.curl(spectrum)), parity=parity)
    return Solenoidal(curl, potential, *uniform_part(given, 0.0))


def from_curl(given: Sequence[Scalar], key: str) -> Solenoidal:
    (curl, fourier), domain = _joined(given, 0, key), given[0].domain
    if len(given) == 1:
        curl = without_mean(curl, mean(curl, domain, given[0].parity), key)
    else:
        _check_divergence(fourier, curl, key, given)
        pairs, scale = zip(curl, given, strict=True), np.abs(curl).max()
        curl = np.array([without_mean(c, mean(c, domain, g.parity), key, scale) for c, g in pairs])
    return _solenoidal(
        fourier, fourier.forward(curl, _parity(given)), (0.0,) * domain.dimension, curl
    )


def from_vector(given: Sequence[Scalar], key: str, curl_name: str) -> Solenoidal:
    vector, fourier = _joined(given, 1, curl_name)
    _check_divergence(fourier, vector, key, given)
    curl, size = fourier.curl(fourier.forward(vector, _parity(given))), np.abs(vector).max()
    means = np.array([mean(v, g.domain, g.parity) for v, g in zip(vector, given, strict=True)])
    if not np.ptp(vector.reshape(len(vector), -1), 1).max() > 1e-14 * size:
        curl[...] = 0  # its round-off would pass for a field that is too fine
    return _solenoidal(fourier, curl, point(np.where(np.abs(means) > 1e-14 * size, means, 0)))


def _solenoidal(
    fourier: Fourier, spectrum: Array, mean: Point, curl: Array | None = None
) -> Solenoidal:
    """From its curl's spectrum, and perhaps that curl's values."""
    odd = opposite(even(fourier.grid.dimension))
    potential = fourier.inverse(
        biot_savart.potential(fourier, spectrum), parity=of_kind(odd, TANGENT)
    )
    return Solenoidal(
        fourier.inverse(spectrum, parity=odd) if curl is None else curl, potential, mean
    )


def curl_of(potential: Array, domain: Domain) -> Array:
    fourier, tangent = transform(potential, domain), even(domain.dimension, TANGENT)
    return fourier.inverse(
        fourier.curl(fourier.forward(potential, opposite(tangent))), parity=tangent
    )


def _parity(parts: Sequence[Scalar]) -> Parity:
    """Of the whole that has these components."""
    return of_component(parts[0].parity, 0) if len(parts) > 1 else parts[0].parity


def require_incompressible(vector: Sequence[Scalar], key: str, remedy: str) -> None:
    """For a vector that is used as it is given."""
    vector[0].require(functools.partial(_check_incompressible, vector, key, remedy), *vector[1:])


def require_no_mean(parts: Sequence[Scalar], key: str, reason: str) -> None:
    parts[0].require(functools.partial(_check_no_mean, parts, key, reason), *parts[1:])


def require_torque(forcing: Sequence[Scalar]) -> None:
    """It must be the curl of a periodic force."""
    require_no_mean(forcing, "forcing", "the vorticity of a periodic domain cannot have one")
    if len(forcing) > 1:
        remedy = "It acts on the vorticity: give the force's curl."
        require_incompressible(forcing, "forcing", remedy)


def _check_incompressible(vector: Sequence[Scalar], key: str, remedy: str, time: float) -> None:
    """Short waves alias on the first grid, and an array's spline bends them. So what seems to have
    divergence there is judged again by its Fourier series, which an array then follows."""
    probe = _probed(vector, time)
    fourier = transform(probe, vector[0].domain)
    if biot_savart.compressive_share(fourier, probe, _parity(vector)) <= KEPT_DIVERGENCE:
        return
    values, fourier = _on_one_grid([part.resolved(time) for part in vector], vector)
    if (share := _sure_divergence(fourier, values, vector)) > KEPT_DIVERGENCE:
        raise InputError(
            f"{key} has divergence: at t = {time:g}, {share:.2g} of its amplitude is a "
            f"gradient. {remedy}"
        )
    if any(part.array is not None for part in vector):
        _follow_series(vector, key, time)


def _check_no_mean(forcing: Sequence[Scalar], key: str, reason: str, time: float) -> None:
    if found := next(filter(None, _means(forcing, time, 1e-4)), 0):
        raise InputError(
            f"{key} has a mean of {found:.6g} at t = {time:g}, and {reason}. Subtract it."
        )


def _means(parts: Sequence[Scalar], time: float, least: float) -> Iterator[float]:
    """Each is 0 if it is below that share of the largest value."""
    limit = least * np.abs(values := _probed(parts, time)).max()
    for part, probe in zip(parts, values, strict=True):
        # Short waves alias to a mean on the first grid.
        about = part.domain, part.parity
        found = mean(part.resolved(time), *about) if abs(mean(probe, *about)) > limit else 0.0
        yield found if abs(found) > limit else 0.0


def _probed(parts: Sequence[Scalar], time: float) -> Array:
    return np.array([part(*first_grid(parts[0].domain).mesh(), time) for part in parts])


def _follow_series(vector: Sequence[Scalar], key: str, time: float) -> None:
    """Refine the arrays among the components, so that their splines have no divergence."""
    parts = [
        part.resolved(time) if part.array is None else part.smooth_values(2) for part in vector
    ]
    values, fourier = _on_one_grid(parts, vector)
    if biot_savart.compressive_share(fourier, values, parity := _parity(vector)) > KEPT_DIVERGENCE:
        _check_divergence(fourier, values, key, vector)
        spectrum = fourier.forward(values, parity)
        spectrum = spectrum * (fourier.k == 0) + biot_savart.solenoidal(fourier, spectrum)
        values = fourier.inverse(spectrum, parity=parity)
    for part, refined in zip(vector, values, strict=True):
        part.spline = spline(refined, part.domain.walls, part.parity)


def _joined(given: Sequence[Scalar], order: int, curl_name: str) -> tuple[Array, Fourier]:
    """The components of initial data. The curl has `order` more derivatives."""
    for component in given:
        component.check_seams(order, curl_name)
    return _on_one_grid([component.smooth_values() for component in given], given)


def _on_one_grid(parts: list[Array], given: Sequence[Scalar]) -> tuple[Array, Fourier]:
    shape = tuple(np.max([part.shape for part in parts], axis=0).tolist())
    alike = [own.resampled(part, shape) for own, part in zip(given, parts, strict=True)]
    values = alike[0] if len(alike) == 1 else np.array(alike)
    return values, transform(values, given[0].domain)


def _sure_divergence(fourier: Fourier, vector: Array, given: Sequence[Scalar]) -> float:
    """Its share without the arrays' shortest waves, whose slopes their nodes do not show."""
    domain, parity = given[0].domain, _parity(given)
    if cells := [domain.grid_of(part.given).cells for part in given if part.array is not None]:
        spectrum, ends = fourier.forward(vector, parity), np.pi * np.max(cells, 0) / domain.size
        for axis, (k, end) in enumerate(zip(fourier.wavevector, ends, strict=True)):
            spectrum = spectrum * ~(np.isclose(np.abs(k), end, atol=0) & (axis not in domain.walls))
        vector = fourier.inverse(spectrum, parity=parity)
    return biot_savart.compressive_share(fourier, vector, parity)


def _check_divergence(fourier: Fourier, vector: Array, key: str, given: Sequence[Scalar]) -> None:
    share = biot_savart.compressive_share(fourier, vector, _parity(given))
    if share <= (KEPT_DIVERGENCE if fourier.grid.walls else 1e-6):  # an array's tails are a guess
        return
    problem = f"{key} has divergence: {share:.2g} of its amplitude is a gradient"
    sure = _sure_divergence(fourier, vector, given)
    if min(share, sure) > REFUSED_DIVERGENCE:
        axes = ", ".join(roles(given[0].domain.axes))
        raise InputError(f"{problem}. Check the order of its components and of the axes, [{axes}].")
    cause = "If it comes from a staggered grid, save each component with its own coordinates."
    if sure <= 1e-6:
        cause = "It lies in the waves of two cells, whose slopes the nodes do not show."
    warn(f"{problem}, which is removed. {cause}")
