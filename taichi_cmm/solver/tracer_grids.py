"""A diffusing tracer has a grid of its own, which grows as the flow draws it out."""

import math

from ..grid import Array, Grid, Point
from ..spectral.fourier import Fourier
from ..spectral.parity import even
from .transport import Transport

# It grows when this much of its amplitude lies beyond this share of its modes, where a step then
# loses 3e-7 of it.
TAIL, OUTER = 1e-4, 0.55
UNIFORM = 1e-4  # of a reacting tracer: a fainter pattern may be no more than its ODEs' noise
DROPPED = 1e-3  # of its amplitude: less may be lost at the start
SHARP, LARGEST = {2: 512, 3: 96}, {2: 2048, 3: 256}  # its cells a side for sharp data, and at most


def tail(fourier: Fourier, spectrum: Array) -> float:
    return _beyond(fourier, spectrum, fourier.grid.wavenumbers(OUTER))


def tail_of_reacting(fourier: Fourier, spectrum: Array) -> tuple[float, float]:
    """As a share, and as a root mean square."""
    pattern = fourier.norm(spectrum * (fourier.k > 0))
    size = tail(fourier, spectrum) * pattern
    return size / (max(pattern, UNIFORM * fourier.norm(spectrum)) or 1), size


def can_grow(transport: Transport, grid: Grid) -> bool:
    return not transport.numerics.tracer_grid and finer(grid) is not None


def _beyond(fourier: Fourier, spectrum: Array, wavenumbers: Point) -> float:
    parity = even(fourier.grid.dimension)
    return fourier.outer_share(spectrum, wavenumbers, parity, fourier.k.dtype)


def first(transport: Transport, given: Fourier, spectrum: Array) -> Grid:
    """The first that holds the data. Sharp edges fit none, and soon diffuse."""
    numerics, domain = transport.numerics, transport.domain
    if numerics.tracer_grid:
        return domain.nodes(numerics.tracer_grid)
    grids = [domain.nodes(numerics.map_grid)]
    while _beyond(given, spectrum, grids[-1].wavenumbers(OUTER)) > TAIL:
        if (grid := finer(grids[-1])) is None:
            enough = max(SHARP[domain.dimension] ** domain.dimension, grids[0].points)
            usual = grids.index(min(grids, key=lambda grid: abs(grid.points - enough)))
            return next((g for g in grids[usual:] if not _hides(g, given, spectrum)), grids[-1])
        grids.append(grid)
    return grids[-1]


def _hides(grid: Grid, given: Fourier, spectrum: Array) -> bool:
    """Whether it would drop waves without a trace. An edge has as much in its last octave, where
    the budget of errors sees it."""
    dropped, with_octave = (
        _beyond(given, spectrum, grid.wavenumbers(share)) for share in (1, 1 / 2)
    )
    return dropped > max(DROPPED, 0.85 * with_octave)


def finer(grid: Grid) -> Grid | None:
    """Its longest side is the next that is quick to transform: 2ⁿ or 1.5 times that."""
    sides = (n for power in range(3, 13) for n in (2**power, 3 * 2 ** (power - 1)))
    side = next((n for n in sides if n > 1.2 * max(grid.cells)), 0)
    result = grid.refined(side / max(grid.cells))
    most = max(LARGEST[grid.dimension] ** grid.dimension, math.prod(grid.cells))
    return result if 0 < math.prod(result.cells) <= most else None
