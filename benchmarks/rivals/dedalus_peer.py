"""Orszag-Tang in Dedalus 3, for `benchmarks.speed`: MODES SAFETY STEPPER T_END OUTPUT.npz."""

import logging
import sys
import time

import dedalus.public as d3
import numpy as np
from mpi4py import MPI


def main(modes: int, safety: float, stepper: str, t_end: float, output: str) -> None:
    logging.disable(logging.INFO)
    coordinates = d3.CartesianCoordinates("x", "y")
    distributor = d3.Distributor(coordinates, dtype=np.float64)
    bases = tuple(
        d3.RealFourier(coordinates[name], modes, bounds=(0, 2 * np.pi), dealias=3 / 2)
        for name in "xy"
    )
    psi, a = (distributor.Field(name=name, bases=bases) for name in ("psi", "a"))
    gauge = distributor.Field(name="gauge")
    x, y = distributor.local_grids(*bases)
    psi["g"] = 2 * (np.cos(x) + np.cos(y))
    a["g"] = 2 * np.cos(x) + np.cos(2 * y)

    def dx(field: d3.Field) -> d3.Field:
        return d3.Differentiate(field, coordinates["x"])

    def dy(field: d3.Field) -> d3.Field:
        return d3.Differentiate(field, coordinates["y"])

    # The stress form, which needs the fewest transforms.
    u, v, bx, by = dy(psi), -dx(psi), dy(a), -dx(a)
    shear, normal = u * v - bx * by, v * v - u * u - by * by + bx * bx
    problem = d3.IVP([psi, a, gauge])
    rate = d3.TimeDerivative
    problem.add_equation(
        (rate(d3.lap(psi)) + gauge, dx(dx(shear)) - dy(dy(shear)) + dx(dy(normal)))
    )
    problem.add_equation((rate(a), u * by - v * bx))
    problem.add_equation((d3.integ(psi), 0))
    solver = problem.build_solver(getattr(d3, stepper))

    # A fixed step, since each change of step makes Dedalus factor its matrices again.
    steps = int(np.ceil(t_end * modes / safety))
    solver.step(t_end / steps)  # plans the transforms and factors the matrices
    MPI.COMM_WORLD.Barrier()
    started = time.perf_counter()
    for _ in range(steps - 1):
        solver.step(t_end / steps)
    seconds = time.perf_counter() - started

    current = (-d3.lap(a)).evaluate()
    current.change_scales(512 / modes)
    values = current.allgather_data("g")
    if MPI.COMM_WORLD.rank == 0:
        np.savez(output, current=values, seconds=seconds, steps=steps)


if __name__ == "__main__":
    main(int(sys.argv[1]), float(sys.argv[2]), sys.argv[3], float(sys.argv[4]), sys.argv[5])
