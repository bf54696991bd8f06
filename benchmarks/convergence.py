"""The paper's two convergence studies: the manufactured swirl, and Orszag-Tang against itself."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import taichi_cmm as cmm

from .common import Array, swirl_solution


def remap_at(simulation: cmm.Simulation, time: float) -> None:
    """The swirl is so smooth that no criterion would remap it on every grid."""
    simulation.run(time).stepper.remap()


def swirl_error(n: int, dt: float, t_end: float = 1.0, submaps: int = 1, **options: Any) -> float:
    """The L∞ error on 512², against the exact solution, with submaps of equal duration."""
    simulation = cmm.load_case("swirl").simulation(map_grid=n, dt=dt, remap="off", **options)
    for index in range(1, submaps):
        remap_at(simulation, t_end * index / submaps)
    simulation.run(t_end)
    exact = swirl_solution(*simulation.grid(512).mesh(), t_end)
    return float(np.abs(simulation.sample("theta", 512) - exact).max())


def orszag_tang_fields(
    preset: str, n: int, dt: float, cutoff: float, sample_grid: int, **options: Any
) -> list[Array]:
    """X, ω and B at t = 0.1, with both cut-offs at the wavenumber `cutoff` whatever the grid."""
    fraction = cutoff / (n / 2)
    simulation = cmm.load_case("orszag-tang").simulation(
        preset=preset,
        map_grid=n,
        sample_grid=sample_grid,
        velocity_grid=sample_grid if preset == "paper" else n,
        dt=dt,
        velocity_cutoff=fraction,
        source_cutoff=fraction,
        remap="off",
        **options,
    )
    # Whole steps first, so that all but the last have exactly the size that is being studied.
    simulation.run(dt * int(0.1 / dt + 1e-9)).run(0.1)
    # An odd grid, so that its nodes fall inside the cells of every map.
    return [
        simulation.sample(name, 301) for name in ("backward_map", "vorticity", "magnetic_field")
    ]


def self_errors(reference: Sequence[Array], runs: Sequence[Sequence[Array]]) -> Array:
    """L∞ errors, [run, field]."""
    return np.array(
        [[np.abs(a - b).max() for a, b in zip(run, reference, strict=True)] for run in runs]
    )
