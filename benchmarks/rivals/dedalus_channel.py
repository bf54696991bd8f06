"""A channel with no slip in Dedalus 3, for `benchmarks.no_slip`. It takes `main`'s JSON."""

import json
import logging
import sys
import time

import dedalus.public as d3
import numpy as np


def main(
    modes: list[int], steps: int, size: list[float], physics: list[float], folder: str
) -> None:
    """`folder` has the stream function at first, as Fourier and Chebyshev coefficients, and gets
    the vorticity at the end."""
    viscosity, lid, force, t_end = physics
    logging.disable(logging.INFO)
    coordinates = d3.CartesianCoordinates("x", "y")
    distributor = d3.Distributor(coordinates, dtype=np.float64)
    along = d3.RealFourier(coordinates["x"], modes[0], bounds=(0, size[0]), dealias=3 / 2)
    across = d3.ChebyshevT(coordinates["y"], modes[1], bounds=(0, size[1]), dealias=3 / 2)
    psi, p = (distributor.Field(name=name, bases=(along, across)) for name in ("psi", "p"))
    u = distributor.VectorField(coordinates, name="u", bases=(along, across))
    taus = [distributor.VectorField(coordinates, name=f"tau{n}", bases=along) for n in (1, 2)]
    gauge = distributor.Field(name="gauge")
    ex, ey = coordinates.unit_vector_fields(distributor)

    given = np.load(f"{folder}/given.npz")
    x, y = (line.ravel() for line in distributor.local_grids(along, across))
    waves = np.exp(2j * np.pi / size[0] * np.outer(x, np.arange(len(given["psi"]))))
    lines = np.polynomial.chebyshev.chebval(2 * y / size[1] - 1, given["psi"].T)
    psi["g"] = (waves @ lines).real
    first = (-d3.skew(d3.grad(psi))).evaluate()
    first.change_scales(1)
    u["g"] = first["g"]

    def lift(tau: d3.Field) -> d3.Field:
        return d3.Lift(tau, across.derivative_basis(1), -1)

    slopes, vorticity = d3.grad(u) + ey * lift(taus[0]), -d3.div(d3.skew(u))
    problem = d3.IVP([p, u, gauge, *taus])
    problem.add_equation((d3.trace(slopes) + gauge, 0))
    stokes = d3.TimeDerivative(u) - viscosity * d3.div(slopes) + d3.grad(p) + lift(taus[1])
    # The rotational form, which needs the fewest transforms.
    problem.add_equation((stokes, force * ex - vorticity * d3.skew(u)))
    problem.add_equation((u(y=0), 0))
    problem.add_equation((u(y=size[1]), lid * ex))
    problem.add_equation((d3.integ(p), 0))
    solver = problem.build_solver(d3.SBDF3)

    # A fixed step, since each change of step makes Dedalus factor its matrices again.
    for _ in range(3):  # they plan the transforms, and factor the matrices of each order
        solver.step(t_end / steps)
    started = time.perf_counter()
    for _ in range(steps - 3):
        solver.step(t_end / steps)
    seconds = (time.perf_counter() - started) * steps / (steps - 3)

    final = vorticity.evaluate()
    final.change_scales(1)
    np.savez(f"{folder}/found.npz", vorticity=final["g"], y=y, seconds=seconds)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
