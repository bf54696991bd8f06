"""When the growing submap is finished, and a new one starts from the identity."""

from collections.abc import Sequence

import numpy as np

from ..grid import point
from ..solver.driver import Driver
from ..solver.state import State
from ..spectral.filters import spline_loss

MOST_DECAY = 4.0  # e-foldings of a damped field in one submap, whose source grows as it decays
TAIL_START = 2 / 3  # of a grid's wavenumbers, as in the paper


def is_due(state: State, driver: Driver, volume_error: float, rough: Sequence[str]) -> bool:
    """The accumulated sources of the `rough` fields lose too much to interpolation."""
    numerics, head = state.numerics, state.stack.head
    if state.model.frozen_damping * (state.time - head.start) > MOST_DECAY:
        return True
    if numerics.remap in ("determinant", "both") and volume_error > numerics.remap_threshold:
        return True
    if numerics.remap in ("tail", "both") and _tail(state) > numerics.tail_threshold:
        return True
    return numerics.remap != "off" and any(_is_wound_up(state, driver, name) for name in rough)


def _tail(state: State) -> float:
    """It starts above what the filters let in, or it would be full from the start."""
    head, cutoffs = state.stack.head, state.numerics.cutoffs(state.model.domain)
    grids = head.layout.map_grid, head.layout.source_grid
    edges = (
        point(np.maximum(grid.wavenumbers(TAIL_START), np.nan_to_num(cutoff, posinf=0)))
        for grid, cutoff in zip(grids, cutoffs, strict=True)
    )
    return head.spectral_tail(*edges)


def _is_wound_up(state: State, driver: Driver, name: str) -> bool:
    """A shear winds a source up, and never shows in the determinant. A remap undoes that, but is
    no help where the source is itself as rough."""
    head, channels, dimension = state.stack.head, state.channels[name], state.model.dimension
    shares = []
    for part, table in zip(head.layout.parts, head.tables, strict=True):
        if channels.start in part.channels:
            at, width = channels.start - part.channels.start, channels.stop - channels.start
            flow = driver.flows.latest[part.group]
            for kept, first in ((table, part.lead + at), (flow, dimension + at)):
                fourier, spectra = kept.spectra()
                own = spectra[first : first + width]
                loss = spline_loss(fourier.wavevector, table.grid, table.basis.taps - 1)
                shares.append(fourier.norm(loss * own) / (fourier.norm(own) or 1))
    return bool(shares[0] > 2 * shares[1])
