"""How far two runs are apart, by field, time and scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..grid import Array, Grid
from ..inputs.values import cells, positive
from ..solution import Solution
from ..spectral.fourier import Fourier
from .run import PathLike, Run

SCALES = (8, 32)  # in units of the domain's lowest wavenumber


@dataclass(frozen=True)
class Difference:
    """Root mean squares of one run's field less another's, relative to the other's."""

    field: str
    time: float
    whole: float  # at the nodes
    up_to: dict[float, float]  # of the modes up to each of some wavenumbers
    k: Array
    by_shell: Array


def compare(
    run: Run | PathLike,
    reference: Run | PathLike,
    fields: Sequence[str] = (),
    scales: Sequence[float] = (),
    n: int | None = None,
) -> list[Difference]:
    """At each time that both have stored, on the finer of their sample grids."""
    one, other = (r if isinstance(r, Run) else Run(r) for r in (run, reference))
    if not one.model.domain.matches(other.model.domain, 1e-5):
        raise InputError(
            f"the runs have different domains, {one.model.domain} and {other.model.domain}."
        )
    shared = [
        name
        for name in (*other.model.flow_fields, *other.model.snapshot_fields)
        if name in one.model.field_names
    ]
    names = [
        one.model.named_field(name) for name in other.model.chosen_fields(list(fields or shared))
    ]
    times = [t for t in other.times if np.isclose(t, one.times, 1e-5, 0).any()]
    if not times or (times == [0] and len(one.times) > 1):
        stored = " and ".join(", ".join(f"{t:g}" for t in r.times) for r in (one, other))
        raise InputError(
            f"the runs share no stored time after the start: they have {stored}. "
            "Give both the same --snapshot-every."
        )
    lowest = 2 * math.pi / max(other.model.size)
    limits = [positive(k, "scale") for k in scales] or [lowest * k for k in SCALES]
    differences = []
    for time in times:
        pair = one.seek(time), other.seek(time)
        finer = max((solution.numerics.sample_grid for solution in pair), key=math.prod)
        grid = other.model.domain.grid(finer if n is None else cells(n, "n", 8, len(finer)))
        both = [_fields(solution, names, grid) for solution in pair]
        fourier = Fourier(grid, ranks=pair[0].backend.ranks)
        differences += [
            _difference(name, time, fourier, limits, both[0][name], both[1][name]) for name in names
        ]
    return differences


def _fields(solution: Solution, names: Sequence[str], grid: Grid) -> dict[str, tuple[Array, Array]]:
    """Values and spectra. Thin sheets alias, so a derivative's spectrum comes from its field's."""
    model, result = solution.model, {}
    fields = solution.evaluator.fields(grid, [name for name in names if name not in model.solved])
    fourier = fields.fourier
    for name in names:
        values = np.broadcast_to(
            fields[name], (*solution.evaluator.shape(name), *grid.shape_of(fourier.rows))
        )
        derived = model.derived.get(name)
        if (
            derived is not None
            and derived.matrix is not None
            and not model.carried[derived.of].is_vector
        ):
            symbols = np.broadcast_arrays(*(1j * k for k in fourier.wavevector), -(fourier.k**2))
            spectrum = np.tensordot(derived.matrix, symbols, 1) * fields.spectrum(derived.of)
            mean = derived.matrix @ [*model.carried[derived.of].slope, 0]
            result[name] = values, spectrum + np.multiply.outer(mean, fourier.k == 0)
        else:
            result[name] = values, fourier.forward(np.asarray(values, float))
    return result


def _difference(
    name: str,
    time: float,
    fourier: Fourier,
    limits: Sequence[float],
    mine: tuple[Array, Array],
    theirs: tuple[Array, Array],
) -> Difference:
    def relative(gap: float, size: float) -> float:
        return math.sqrt(gap / size) if size else math.inf if gap else 0.0

    gap, size = (fourier.summed(fourier.power(s)) for s in (mine[1] - theirs[1], theirs[1]))
    whole = relative(fourier.mean((mine[0] - theirs[0]) ** 2), fourier.mean(theirs[0] ** 2))
    within = {k: fourier.k <= k * (1 + 1e-9) for k in limits}
    up_to = {
        k: relative(fourier.total(gap[kept]), fourier.total(size[kept]))
        for k, kept in within.items()
    }
    (k, gaps), (_, sizes) = fourier.shells(gap), fourier.shells(size)
    by_shell = np.sqrt(gaps / np.maximum(sizes, 1e-24 * sizes.max() + 1e-300))
    return Difference(name, time, whole, up_to, k, by_shell)
