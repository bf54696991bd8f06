"""Filaments in a phase space whose fields are weak.

Streaming winds them ever finer, with no error in the map. Once they have the samples' spacing,
they alias into a wave, the false *recurrence*. So the cache drops them just before. Strong fields
scramble what is aliased, and need none of this.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..grid import Array
from ..maps.basis import CUBIC, QUINTIC
from ..maps.table import Table
from ..spectral.fourier import Fourier
from .state import PATTERN, SOURCE, Moved, State
from .transport import Transport

# As fractions of the sample grid's highest wavenumber:
KEPT, OUTGOING = 0.85, 0.95
LOOKS = 8  # steps between looks at the samples, and before the first
SHARPNESS = 24  # the power in the filter's exponent: all that it passes can still make an echo


def has_only_streamed(transport: Transport, moved: Moved) -> bool:
    """Whether the head has changed the velocities by less than the samples' spacing."""
    if transport.domain.is_isotropic or moved.cache is None:
        return False
    pairs = zip(moved.stack.head.spectra()[0], _fourier(transport).grid.spacing, strict=True)
    return all(fourier.norm(moves) < cell for (fourier, moves), cell in list(pairs)[1:])


def is_streaming(transport: Transport, state: State) -> bool:
    """Whether it has done so for long enough to tell, and the present field would have done no more
    over the whole run. Any short head changes the velocities little."""
    moved = state.flows[transport.name]
    if transport.domain.is_isotropic or state.time - moved.stack.head.start <= LOOKS * state.dt:
        return False
    if not state.scales.flow.ndim:  # no step has measured it yet
        return False
    forces = state.scales.flow[list(transport.rows.values()), PATTERN, 1:SOURCE]
    is_weak = (state.time * forces < _fourier(transport).grid.spacing[1:]).all()
    return bool(is_weak) and has_only_streamed(transport, moved)


def outgoing(transport: Transport, samples: Array) -> float:
    """The size of the filaments that are about to alias, beyond round-off."""
    fourier = _fourier(transport)
    is_outgoing = fourier.ratio(fourier.grid.wavenumbers(OUTGOING)) > 1
    is_outgoing &= ~transport.domain.is_background(fourier.wavevector)
    spectrum = fourier.forward(samples)
    rounded = float(np.finfo(samples.dtype).eps) * fourier.norm(spectrum)
    return fourier.norm(is_outgoing * spectrum) - rounded


def absorbed(transport: Transport, moved: Moved, samples: Mapping[str, Array]) -> Moved:
    """With a cache of these samples. Finer ones would bring in its spline's aliases, and a walk
    those of the stack's old filaments."""
    fourier = _fourier(transport)
    gain = np.exp(-(fourier.ratio(fourier.grid.wavenumbers(KEPT)) ** SHARPNESS))
    spectra = fourier.forward(np.array([*samples.values()]))
    dropped = math.hypot(moved.dropped, fourier.norm(np.sqrt(1 - gain**2) * spectra))
    basis = QUINTIC if fourier.grid.dimension == 2 else CUBIC  # 216 taps would cost too much
    cache = Table(transport.backend, basis, fourier.grid, len(samples))
    cache.set_values(fourier.inverse(gain * spectra))
    return replace(moved, cache=cache, dropped=dropped)


def lost_echo(transport: Transport, moved: Moved, speeds: Array) -> float:
    """The rate at which a field that gives these speeds would ripple what the cache has dropped."""
    if not moved.dropped:
        return 0.0
    return moved.dropped * float(np.dot(_fourier(transport).grid.wavenumbers()[1:], speeds[1:]))


def _fourier(transport: Transport) -> Fourier:
    return transport.fourier_on(transport.domain.nodes(transport.numerics.sample_grid))
