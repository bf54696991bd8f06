"""A frozen tracer in a chaotic flow, against paths that are integrated one by one."""

import numpy as np
import scipy.integrate

import taichi_cmm as cmm

from .common import Array, relative_error, show, timed

VELOCITY, TRACERS = ("sin(y + sin(t))", "sin(x + cos(1.3*t))"), {"dye": "sin(x + y)"}
STEPS = 16  # in a unit of time: a rule of eighth order is then down to round-off


def given() -> cmm.Advection:
    return cmm.Advection(velocity=VELOCITY, tracers=TRACERS)


def forced(viscosity: float = 0.3) -> cmm.Euler:
    """The same flow, solved for. Its waves have one length, so they do not act on each other."""

    def forcing(x: Array, y: Array, t: float) -> Array:
        along_x, along_y = x + np.cos(1.3 * t), y + np.sin(t)
        change = 1.3 * np.sin(1.3 * t) * np.sin(along_x) + np.cos(t) * np.sin(along_y)
        return change + viscosity * (np.cos(along_x) - np.cos(along_y))

    vorticity = "cos(x + 1) - cos(y)"
    return cmm.Euler(vorticity=vorticity, viscosity=viscosity, forcing=forcing, tracers=TRACERS)


def error(solution: cmm.Solution, count: int = 10_000) -> float:
    """The relative L² one of the dye, at scattered points."""
    points = np.random.default_rng(1).uniform(0, 2 * np.pi, (2, count))
    rule, at = scipy.integrate.DOP853, points
    times, dt = np.linspace(solution.time, 0, round(STEPS * solution.time), False, True)
    for time in times:
        stages: list[Array] = []
        for weights, share in zip(rule.A, rule.C, strict=True):
            x, y = at + dt * sum(w * stage for w, stage in zip(weights, stages, strict=False))
            t = time + share * dt
            stages.append(np.sin([y + np.sin(t), x + np.cos(1.3 * t)]))
        at = at + dt * np.tensordot(rule.B, stages, 1)
    return relative_error(solution.evaluate("dye", *points), np.sin(at.sum(0)))


def main() -> None:
    for model, times in ((forced(), range(5, 31, 5)), (given(), range(10, 91, 10))):
        simulation, rows, spent = cmm.Simulation(model), [], 0.0
        for time in times:
            spent += timed(lambda s=simulation, time=time: s.run(time))[0]
            costs = simulation.state.steps, simulation.submaps, round(spent)
            rows.append([time, f"{error(simulation):.1e}", *costs, simulation.resolved_until])
        show(model.name, ["t", "error", "steps", "submaps", "seconds", "resolved until"], rows)


if __name__ == "__main__":
    main()
