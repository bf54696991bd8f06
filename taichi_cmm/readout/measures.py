"""What is measured of a run: spectra, a peak, the difference from another, and drifts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..grid import Array, Grid, Point, Shape, point
from ..inputs.values import cells
from ..spectral.fourier import Fourier
from ..spectral.parity import even
from ..spectral.transforms import fourier_on
from .evaluation import ALIASED, Evaluator

NOISY = 0.002  # of the energy: what is aliased varies by twice its size, which would then show
# By dimension: nodes a side of the first search for a peak, and of each closer one; their number
PEAK_SEARCH = {2: (512, 64, 6), 3: (96, 16, 12)}


def measuring_grid(evaluator: Evaluator, n: int | Shape | None) -> Grid:
    """By default the sample grid."""
    domain, numerics = evaluator.model.domain, evaluator.numerics
    return domain.nodes(numerics.sample_grid if n is None else cells(n, "n", 8, domain.dimension))


def diagnostics(evaluator: Evaluator, grid: Grid) -> dict[str, float]:
    """If a frozen volume is noise to the grid, they are taken again on a finer one."""
    if any(field.has_no_slip for field in evaluator.model.carried.values()):
        # A boundary layer's square is half as thick as itself.
        grid = grid.with_cells(n * (1 + (axis in grid.walls)) for axis, n in enumerate(grid.cells))
    if evaluator.model.has_fine_energy and evaluator.state.resolved_until is not None:
        # Sheets lie on the lines of a symmetry, and nodes that mirror one another tell no more.
        shift = [cell / 4 * (axis not in grid.walls) for axis, cell in enumerate(grid.spacing)]
        grid = replace(grid, origin=point(np.add(grid.origin, shift)))
    row = evaluator.diagnostics(grid)
    if row.get(ALIASED, 0.0) <= NOISY:
        return row
    return evaluator.diagnostics(grid.refined(1.5)) | {ALIASED: row[ALIASED]}


def spectra(evaluator: Evaluator, n: int | Shape | None) -> dict[str, Array]:
    model, result = evaluator.model, {}
    if model.is_regional:
        raise InputError(
            "the energy's spectrum needs a plain box. With land, open edges or longitudes, take "
            "`spectrum` of a component, in a part of the sea."
        )
    fields = evaluator.fields(measuring_grid(evaluator, n), model.measured)
    for kind, energy in model.energy_spectra(fields, fields.fourier).items():
        result["k"], result[kind] = fields.fourier.shells(energy, model.is_phase_space)
    return result


def variance(evaluator: Evaluator, name: str, grid: Grid) -> dict[str, Array]:
    """In shells. On the sphere, wavenumbers are in true distances at the middle of the grid."""
    model, ranks = evaluator.model, evaluator.backend.ranks
    values = np.asarray(evaluator.on_rows([name], grid, ranks.share(grid.shape[0]))[name], float)
    if ranks.max(np.isnan(values).any()):
        raise InputError(
            f"{name} is NaN in places: on land, or where the fluid came from outside. Choose a "
            "part without those, by center and width."
        )
    true = replace(grid, size=point(grid.size * model.domain.metric(*grid.center)))
    fourier, parity = fourier_on(true, ranks=ranks), even(grid.dimension)
    power = fourier.power(fourier.forward(values, parity)) * (fourier.k > 0)
    return dict(zip(("k", "variance"), fourier.shells(power, model.is_phase_space), strict=True))


def energy_flux(evaluator: Evaluator, n: int | Shape | None) -> dict[str, Array]:
    model, fields = evaluator.model, evaluator.fields(measuring_grid(evaluator, n))
    k, transfer = fields.fourier.shells(model.energy_transfer(fields, fields.fourier))
    return {"k": k, "flux": -np.cumsum(transfer)}


def profiles(evaluator: Evaluator, name: str, grid: Grid) -> list[Array]:
    """For each axis, a field's mean over the others, where it is known, without the far walls."""
    fourier, count = fourier_on(grid, ranks=evaluator.backend.ranks), grid.dimension
    values, rows, found = evaluator.on_rows([name], grid, fourier.rows)[name], fourier.rows, []
    for axis, nodes in enumerate(grid.shape):
        weights = math.prod(fourier.weights(other) for other in range(count) if other != axis)
        weights = weights * evaluator.model.domain.metric(*grid.mesh(rows))[0] * ~np.isnan(values)
        others = tuple(other - count for other in range(count) if other != axis)
        own = np.array([np.nansum(part, others, float) for part in (values * weights, weights)])
        if axis == 0:
            own = np.pad(own, [(0, 0)] * (own.ndim - 1) + [(rows.start, nodes - rows.stop)])
        with np.errstate(invalid="ignore"):
            found.append(np.divide(*fourier.ranks.sum(own))[..., : grid.cells[axis]])
    return found


def peak(evaluator: Evaluator, name: str, window: Grid) -> Point:
    """The window's best node, and then ever closer to it."""
    first, closer, rounds = PEAK_SEARCH[window.dimension]
    domain = evaluator.model.catalogue.domain_of(name)
    grid = replace(window, shape=(first,) * window.dimension)
    for _ in range(rounds):
        values = evaluator.on_grid([name], grid)[name].reshape(-1, *grid.shape)
        sizes = np.where(domain.beyond(grid), -1, np.hypot.reduce(np.abs(values)))
        sizes = np.nan_to_num(sizes, nan=-1)
        best = np.unravel_index(sizes.argmax(), grid.shape)
        at, size = grid.origin + np.multiply(best, grid.spacing), 4 * np.array(grid.spacing)
        grid = Grid((closer,) * len(at), point(size), point(at - size / 2), grid.plane)
    return point(domain.clip(*grid.placed(at)))


@dataclass(frozen=True)
class Difference:
    """Root mean squares of one run's field less another's, relative to the other's."""

    field: str
    time: float
    whole: float  # at the nodes
    up_to: dict[float, float]  # of the modes up to each of some wavenumbers
    k: Array
    by_shell: Array


def differences(
    one: Evaluator, other: Evaluator, names: Sequence[str], grid: Grid, limits: Sequence[float]
) -> Iterator[Difference]:
    """Of each field: in all, up to each wavenumber of `limits`, and shell by shell."""
    both = (_values_and_spectra(evaluator, names, grid) for evaluator in (one, other))
    for name, (fourier, mine, my_modes), (_, theirs, their_modes) in zip(names, *both, strict=True):
        if one.model.is_regional:  # where both are known
            gap = mine - theirs
            mine, theirs = (np.nan_to_num(own + 0 * gap) for own in (mine, theirs))
            my_modes, their_modes = (
                fourier.forward(v, even(grid.dimension)) for v in (mine, theirs)
            )
        within = {k: fourier.k <= k * (1 + 1e-9) for k in limits}
        gap, size = (
            fourier.summed(fourier.power(modes)) for modes in (my_modes - their_modes, their_modes)
        )
        whole = _relative(fourier.mean((mine - theirs) ** 2), fourier.mean(theirs**2))
        up_to = {
            k: _relative(fourier.total(gap[kept]), fourier.total(size[kept]))
            for k, kept in within.items()
        }
        (k, gaps), (_, sizes) = fourier.shells(gap), fourier.shells(size)
        by_shell = np.sqrt(gaps / np.maximum(sizes, 1e-24 * sizes.max() + 1e-300))
        yield Difference(name, other.state.time, whole, up_to, k, by_shell)


def _values_and_spectra(
    evaluator: Evaluator, names: Sequence[str], grid: Grid
) -> Iterator[tuple[Fourier, Array, Array]]:
    """Thin sheets alias, so a derivative's spectrum comes from its field's."""
    model = evaluator.model
    fields = evaluator.fields(grid, names, is_scaled=False)
    for name in names:
        fourier = fields.fourier_of(model.catalogue.flow_of(name))
        values, parity = fourier.spread(fields.read(name)), model.catalogue.parity_of(name)
        if model.is_regional:
            values = np.where(evaluator.is_void(*fourier.grid.mesh(fourier.rows)), np.nan, values)
        values, derived = (
            np.broadcast_to(values, (*evaluator.shape(name), *values.shape[-grid.dimension :])),
            model.catalogue.derived.get(name),
        )
        if derived and derived.matrix is not None and not model.carried[derived.of].is_vector:
            symbols = np.broadcast_arrays(*(1j * k for k in fourier.wavevector), -(fourier.k**2))
            spectrum = np.tensordot(derived.matrix, symbols, 1) * fields.spectrum(derived.of)
            mean = derived.matrix @ [*model.carried[derived.of].slope, 0]
            yield fourier, values, spectrum + np.multiply.outer(mean, fourier.k == 0)
        else:
            yield (
                fourier,
                values,
                fourier.forward(np.asarray(values, float), parity or even(grid.dimension)),
            )


def relative_gap(values: Array, reference: Array) -> float:
    """Where both are known."""
    gap = values - reference
    return _relative(*(np.nansum(np.square(v, dtype=float)) for v in (gap, reference + 0 * gap)))


def _relative(gap: float, size: float) -> float:
    return math.sqrt(gap / size) if size else math.inf if gap else 0.0


def total(columns: Mapping[str, Any], invariant: str) -> Array:
    """An invariant is a column, or a sum of columns."""
    return np.sum([columns[name] for name in invariant.split(" + ")], axis=0)


def drift(columns: Mapping[str, Array], invariant: str) -> Array:
    """Its relative change. One that starts near zero is measured by the energy."""
    values = total(columns, invariant)
    is_signed = invariant.endswith(("_helicity", "momentum"))
    energy = columns.get("total_energy", [0])[0] if is_signed else 0
    return (values - values[0]) / (
        (abs(values[0]) if abs(values[0]) > energy / 10 else energy) or 1
    )
