"""Orszag-Tang in Dedalus 3, for `benchmarks.work_precision`. Its argument is `main`'s, as JSON."""

import json
import logging
import sys
import time

import dedalus.public as d3
import numpy as np
from mpi4py import MPI

STEP = 0.17  # dt times the modes: the stable limit of SBDF3, which was the quickest stepper


def main(cells: int, t_end: float, diffusivity: float, output: str) -> None:
    """The cells are modes, which Dedalus pads by 3/2."""
    modes = cells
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
    torque = dx(dx(shear)) - dy(dy(shear)) + dx(dy(normal))
    problem.add_equation((rate(d3.lap(psi)) - diffusivity * d3.lap(d3.lap(psi)) + gauge, torque))
    problem.add_equation((rate(a) - diffusivity * d3.lap(a), u * by - v * bx))
    problem.add_equation((d3.integ(psi), 0))
    solver = problem.build_solver(d3.SBDF3)

    # A fixed step, since each change of step makes Dedalus factor its matrices again.
    steps = int(np.ceil(t_end * modes / STEP))
    solver.step(t_end / steps)  # plans the transforms and factors the matrices
    MPI.COMM_WORLD.Barrier()
    started = time.perf_counter()
    for _ in range(steps - 1):
        solver.step(t_end / steps)
    seconds = time.perf_counter() - started

    fields = {"current": (-d3.lap(a)).evaluate(), "potential": a}
    values = {name: field.allgather_data("g") for name, field in fields.items()}
    if MPI.COMM_WORLD.rank == 0:
        np.savez(output, **values, seconds=seconds)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
