"""Euler flow in Exponax, for `benchmarks.work_precision`. Its argument is `main`'s, as JSON."""

import json
import math
import sys
import time
from functools import partial

import exponax
import jax
import numpy as np

STEP = {2: 3.6, 3: 7.0}  # dt times the cells, near RK4's stable limit for each problem


def main(cells: int, t_end: float, dimension: int, output: str) -> None:
    jax.config.update("jax_enable_x64", True)
    x, y, *z = np.indices((cells,) * dimension) * 2 * np.pi / cells
    if z:
        kind = exponax.stepper.NavierStokesVelocity
        state = np.array([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y), 0 * x]) * np.cos(z[0])
    else:
        # Its vorticity has the other sign.
        kind = partial(exponax.stepper.NavierStokesVorticity, vorticity_convection_scale=-1.0)
        state = np.array([np.cos(x) + np.cos(y) + 0.6 * np.cos(2 * x) + 0.2 * np.cos(3 * x)])
    steps, axes = math.ceil(t_end * cells / STEP[dimension]), range(1, dimension + 1)
    stepper = kind(dimension, 2 * np.pi, cells, t_end / steps, diffusivity=0.0, order=4)
    start = np.fft.rfftn(state, axes=axes)
    run = jax.jit(exponax.repeat(stepper.step_fourier, steps)).lower(start).compile()
    started = time.perf_counter()
    spectrum = np.asarray(run(start).block_until_ready())
    seconds = time.perf_counter() - started
    if z:
        modes = np.fft.fftfreq(cells, 1 / cells)
        k = np.meshgrid(modes, modes, np.arange(cells // 2 + 1), indexing="ij")
        spectrum = 1j * np.cross(k, spectrum, axis=0)
    vorticity = np.fft.irfftn(spectrum, x.shape, axes=axes).squeeze()
    np.savez(output, vorticity=vorticity, seconds=seconds)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
