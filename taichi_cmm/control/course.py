"""Tells when the rows of diagnostics no longer show what a run does between them.

A row is costly, but steps measure each flow's energy anyway. A row is due when that energy has left
the straight line from the last row, along which plots and means would take it.
"""

from dataclasses import replace

import numpy as np

from ..solver.budget import round_off
from ..solver.problem import Problem
from ..solver.state import SOURCE, Course, State

BENT = 0.01  # of the energy: the most by which the line's mean may be wrong
CLEAR_OF_NOISE = 1000  # times its round-off: a fainter flow has no course


def followed(state: State, row_time: float) -> State:
    """After a step. The last row was taken at `row_time`."""
    course, time = state.course, state.scales.time
    if (work := state.integrals.get("injected_energy", 0.0)) > state.supplied:
        state = state.changed(supplied=work)
    if time != state.time:  # the flows were not measured
        return state
    energies = (state.scales.flow[..., :SOURCE] ** 2).sum(-1)
    if course.time < 0:
        return state.changed(course=Course(time, time, energies, energies, 0 * energies))
    if row_time >= course.time:
        course = Course(course.time, course.time, course.last, course.last, 0 * energies)
    integral = course.integral + (time - course.time) * (course.last + energies) / 2
    return state.changed(course=replace(course, time=time, last=energies, integral=integral))


def is_bent(problem: Problem, state: State) -> bool:
    course = state.course
    if course.time != state.time or not (span := course.time - course.start):
        return False
    mean, line = course.integral / span, (course.first + course.last) / 2
    noise = ((CLEAR_OF_NOISE * round_off(problem, state)[..., :SOURCE]) ** 2).sum(-1)
    return bool((np.abs(mean - line) > BENT * np.maximum(mean, line) + noise).any())
