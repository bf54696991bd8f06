"""Steps never sample a frozen tracer. What a shift of the fluid does to it is found at probes."""

import numpy as np

from ..grid import Array
from ..solver.pullback import Pullback
from ..solver.state import State
from ..spectral.fourier import Fourier

COUNT = 4096  # enough for a mean to about a tenth, even where filaments fill little of the box
NUDGE = 0.02  # of a map's cell: the shift that is tried. A filament that is thinner is lost anyway


def harm(
    state: State, pullback: Pullback, band: Fourier, shift: Array, of_map: bool
) -> dict[str, float]:
    """The mean change of each tracer under a `shift`, which is given on the band's rows.

    A mean magnitude counts a sharp edge by the area that it sweeps. A shift `of_map` is one of the
    places from which the head says that the fluid has come.
    """
    model, grid, rows = state.model, band.grid, band.rows
    names = [name for name in model.tracers if name in state.frozen]
    if not names:
        return {}
    nodes = np.random.default_rng(0).integers(grid.shape, size=(COUNT, grid.dimension)).T
    nodes = nodes[:, (rows.start <= nodes[0]) & (nodes[0] < rows.stop)]
    points = np.array([axis[at] for axis, at in zip(grid.axes(), nodes, strict=True)])
    shift = shift[:, nodes[0] - rows.start, *nodes[1:]].astype(float)
    if of_map:
        walk = pullback.started(lambda walk: walk.start_at(points), 1)
        walk.move(state.stack.head.tables[0], order=1)
        slopes = walk.jacobian().T.reshape(-1, grid.dimension, grid.dimension)
        shift = np.linalg.solve(slopes, shift.T[..., None])[..., 0].T

    def mean(values: Array) -> float:
        return float(band.ranks.sum(np.abs(values).sum(dtype=float))) / COUNT

    cell = np.array(model.domain.grid(state.numerics.map_grid).spacing)[:, None]
    factor = NUDGE / (mean(shift / cell) or 1.0)
    both = np.concatenate([points, points + factor * shift], axis=1)
    values = pullback.walk(lambda walk: walk.start_at(both), names, {}).values
    return {name: mean(np.subtract(*np.split(values[name], 2))) / factor for name in names}
