"""Solutions that share no code with the package, for the problems of `work_precision`.

Each takes a resolution, and gives a field at the nodes of a grid with `n` a side. No Fourier grid
holds filaments, but the velocity that makes them is smooth. So those fields come from paths that
are traced back through a Fourier solver's velocity.
"""

import numpy as np
import scipy.ndimage

from . import common
from .common import Array
from .rivals.plane import TunedSpectral
from .rivals.split_fourier import SplitFourier
from .rivals.volume import TunedSpectral3D
from .vlasov import STREAMS_SIZE, streams


def resampled(values: Array, n: int, dimension: int) -> Array:
    """The Fourier series of values on a periodic grid, at the nodes of another."""
    for axis in range(-dimension, 0):
        modes = np.fft.fftfreq(values.shape[axis], 1 / values.shape[axis])
        waves = np.exp(2j * np.pi / n * np.outer(modes, np.arange(n)))
        spectrum = np.fft.fft(values, axis=axis, norm="forward")
        values = np.moveaxis(np.tensordot(spectrum, waves, (axis, 0)).real, -1, axis)
    return values


def orszag_tang(cells: int, t_end: float, field: str, n: int, **losses: float) -> Array:
    solver = TunedSpectral(cells, **common.ORSZAG_TANG, **losses, safety=0.8)
    return solver.run(t_end).sample(field, n)


def taylor_green(cells: int, t_end: float, n: int) -> Array:
    return TunedSpectral3D(cells, common.taylor_green).run(t_end).sample("vorticity", n)


def filaments(cells: int, t_end: float, n: int) -> Array:
    """The vorticity is that at the start of each path. RK4 follows it back."""
    solver, steps = TunedSpectral(cells, common.four_modes), round(t_end * cells / 20)
    history = [solver.run(t).state[0].copy() for t in np.linspace(0, t_end, 2 * steps + 1)]

    def spline(psi: Array) -> list[Array]:
        parts = 1j * solver.ky * psi, -1j * solver.kx * psi
        values = np.fft.irfft2(parts, (cells, cells), norm="forward")
        return [scipy.ndimage.spline_filter(u, 5, mode="grid-wrap") for u in values]

    def velocity(coefficients: list[Array], at: Array) -> Array:
        options = {"order": 5, "mode": "grid-wrap", "prefilter": False}
        places = at * cells / (2 * np.pi)
        return np.array([scipy.ndimage.map_coordinates(u, places, **options) for u in coefficients])

    at, dt, earlier = 2 * np.pi / n * np.indices((n, n)), t_end / steps, spline(history.pop())
    for _ in range(steps):
        later, middle, earlier = earlier, spline(history.pop()), spline(history.pop())
        first = velocity(later, at)
        second = velocity(middle, at - dt / 2 * first)
        third = velocity(middle, at - dt / 2 * second)
        at = at - dt / 6 * (first + 2 * (second + third) + velocity(earlier, at - dt * third))
    return common.four_modes(*at)


def two_streams(cells: int, t_end: float, n: int) -> Array:
    """The distribution is that at the start of each path. Verlet's rule follows it back."""
    steps = round(t_end * cells / 4)
    solver = SplitFourier((cells, 4 * cells), STREAMS_SIZE, streams(), dt := t_end / steps)
    fields = [solver.electric_field()]
    fields += [solver.run(dt * (step + 1)).electric_field() for step in range(steps)]
    x, v = np.indices((n, n)) / n * np.reshape(STREAMS_SIZE, (2, 1, 1))
    v -= STREAMS_SIZE[1] / 2
    for step, field in reversed(list(enumerate(fields))):
        places = [x * cells / STREAMS_SIZE[0]]
        kick = dt * scipy.ndimage.map_coordinates(field, places, order=5, mode="grid-wrap")
        v += kick / 2 if step in (0, steps) else kick
        x -= dt * v * (step > 0)
    return streams()(x, v)
