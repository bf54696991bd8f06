"""How far a run is from the truth, by running it again at another resolution."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..drawing.round_off import PASSED_DIGITS, natural_size
from ..errors import InputError, ResolutionWarning, warn
from ..inputs.values import number, positive
from ..readout.measures import relative_gap
from ..simulation import Simulation
from ..solution import Solution
from .run import PathLike, Run, stored_case

# By dimension: how much finer the second run is, which costs about 8 and 5 times the first
FACTOR = {2: 2.0, 3: 1.5}
VANISHING = 3  # times the finer run's field: two fields that are unrelated differ by only √2
POINTS = 100_000  # scattered, at which fields are compared, so that neither run's nodes flatter it


def verify(
    run: Run | Simulation | PathLike,
    time: float | None = None,
    *,
    fields: Sequence[str] = (),
    factor: float | None = None,
    callback: Callable[[Simulation], object] | None = None,
) -> dict[str, float]:
    """Each field's estimated relative error: its L² difference from a run `factor` times as fine.

    `callback(simulation)` follows each step of that run.
    """
    solution, steps = _solution(run, time)
    model = solution.model
    factor = positive(FACTOR[model.dimension] if factor is None else factor, "factor")
    if abs(math.log(factor)) < math.log(1.2):
        raise InputError(
            f"factor = {factor:g} would repeat the run's own errors. Give 1.2 or more, or for a "
            "coarser run, 0.8 or less."
        )
    names = model.catalogue.named_fields(fields) or [
        *model.catalogue.snapshot_fields,
        *model.catalogue.derived,
        *(
            name
            for name in model.catalogue.solved
            if name in (*model.catalogue.flow_fields, "pressure")
        ),
    ]
    with warnings.catch_warnings(action="ignore", category=ResolutionWarning):
        try:
            other = Simulation(model, **_options(solution, steps, factor))
        except InputError as error:
            raise InputError(
                f"cannot repeat the run {factor:g} times as fine: {error} A factor below 1 "
                "compares it with a coarser run, which gives an upper bound."
            ) from error
        other.run(solution.time, callback)
    if other.time < solution.time * (1 - 1e-9):
        raise InputError(f"the second run was stopped at t = {other.time:g}.")
    if factor > 1 and other.resolved_until is not None:
        warn(
            f"the finer run lost its resolution too, at t = {other.resolved_until:g}. The true "
            "errors may be larger than these.",
            ResolutionWarning,
        )
    coarse, fine = (solution, other) if factor > 1 else (other, solution)
    return {name: _error(coarse, fine, name) for name in names}


def _error(coarse: Solution, fine: Solution, name: str) -> float:
    """A field that converges to none, as the flow of an equilibrium does, has no size of its own.
    Its error is relative to the size that the other fields would give it."""
    points = fine.model.catalogue.domain_of(name).scattered(POINTS)
    values, reference = coarse.evaluate(name, *points), fine.evaluate(name, *points)
    error, (natural, is_own) = relative_gap(values, reference), natural_size(fine.model, name)
    size = math.sqrt(np.nanmean(np.square(reference, dtype=float)))
    is_none = error > VANISHING or size < fine.evaluator.epsilon**PASSED_DIGITS * natural
    if is_none and natural and not is_own:
        return math.sqrt(np.mean(np.square(values - reference, dtype=float))) / natural
    return error


def _solution(run: Run | Simulation | PathLike, time: float | None) -> tuple[Solution, int]:
    """With the steps that led to it."""
    if isinstance(run, Simulation):
        if time is not None and not math.isclose(
            number(run.model.clock.time(time, "time"), "time"), run.time
        ):
            raise InputError(f"a simulation can be verified only at its own time, {run.time:g}.")
        return run, run.steps
    if isinstance(run, Solution):
        raise InputError("verify takes a Simulation or a run. Give the run, and the time.")
    run = run if isinstance(run, Run) else Run(run)
    stored_case(run.folder, run.ledger, run.given_model, to_run=True)  # says what it lacks
    solution = run.at(time)
    return solution, run.ledger.steps_at(solution.time)


def _options(solution: Solution, steps: int, factor: float) -> dict[str, Any]:
    """Every grid is finer and every step shorter, whichever limit had set its length."""
    options = solution.numerics.settings()
    for key in (key for key in options if key.endswith("_grid") and options[key]):
        options[key] = [max(8, 2 * round(factor * cells / 2)) for cells in options[key]]
    options["tolerance"] = float(np.clip(options["tolerance"] / factor**3, 1e-10, 0.1))
    options["dt"] = options["dt"] and options["dt"] / factor
    if factor > 1 and steps and not options["dt"]:
        options["max_dt"] = solution.time / steps / factor
    # In the device's widest precision, so that the round-off of a run in f32 shows too.
    return options | {"grow": None, "refine_to": None, "arch": solution.backend.device.arch}
