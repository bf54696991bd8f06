"""Keeps a simulation's rows of diagnostics, and speaks up when they show trouble."""

import math
from collections.abc import Mapping

import numpy as np

from ..grid import Array, Grid
from ..readout.evaluation import Evaluator
from ..readout.measures import energy_invariant
from ..solver.state import State
from .stepper import Stepper
from .time_step import per, reached

# Relative errors of the energy's budget. The first is twice what a sound ideal run drifts by, and
# brings a second warning. No run recovers from the other, which ends it.
WRONG_ENERGY, RUNAWAY_ENERGY = 0.2, 10.0
THINNING = {0: 1, 8: 2, 32: 5, 72: 10}  # from so many submaps on, one row in so many is taken


class Monitor:
    def __init__(self, state: State, evaluator: Evaluator, stepper: Stepper) -> None:
        self._state, self._evaluator, self._stepper = state, evaluator, stepper
        self.rows: list[dict[str, float]] = []
        self._said: set[str] = set()  # kinds of trouble; a resumed run says each again
        # A row walks the whole stack, so fine grids get fewer of them.
        rows_per_turnover = (
            5 if state.model.dimension == 2 and math.prod(state.numerics.sample_grid) < 2**19 else 2
        )
        self.spacing = self.turnover_time() / rows_per_turnover

    def turnover_time(self) -> float:
        """The time in which the flow, or its waves, move by the domain's size over 2π."""
        model, rates = self._state.model, self._stepper.controller.rates
        if not model.domain.is_isotropic:
            return per(6, rates.spin_up)
        wavenumber = self._stepper.scheme.driver.operators.wavenumber
        waves = rates.frequency / wavenumber / min(model.size) if wavenumber else 0.0
        return per(1, max(2 * math.pi * max(rates.crossing(model.size), waves), rates.spin_up / 4))

    @property
    def columns(self) -> dict[str, Array]:
        return {name: np.array([row[name] for row in self.rows]) for name in self.rows[0]}

    @property
    def energy_drift(self) -> float | None:
        """The error of the energy's budget at the last row, over the most energy that has been
        in play. None where there is no budget, or no energy."""
        model, first = self._state.model, self.rows[0] if self.rows else {}
        is_forced = "injected_energy" in first and model.has_energy_budget
        if "total_energy" not in first or not (energy_invariant(model) or is_forced):
            return None
        last, mean = self.rows[-1], model.mean_energy
        lost, gained = (last.get(name, 0.0) for name in ("dissipated_energy", "injected_energy"))
        supplied = max(row.get("injected_energy", 0.0) for row in self.rows)
        # Beside a strong mean, the energy that varies is known only to round-off.
        noise = 1e3 * float(np.finfo(self._state.backend.dtype).eps) * mean
        in_play = max(first["total_energy"] - mean, 0) + max(supplied, 0) + noise
        gap = last["total_energy"] + lost - gained - first["total_energy"]
        return gap / in_play if in_play else None

    def measure_if_due(self) -> None:
        """For a run that is not recorded. Its steps do not land on the rows, which are measured on
        the grid that it has grown to. A stack that has doubled is a sign of trouble."""
        depth, last = len(self._state.stack), self.rows[-1] if self.rows else None
        if (
            last is None
            or reached(self._state.time, last["time"] + thinned(2 * self.spacing, depth))
            or depth >= max(8, 2 * last["submaps"])
        ):
            self.measure(self._stepper.scheme.driver.operators.band.grid)

    def measure(self, grid: Grid | None = None) -> dict[str, float]:
        """The row for the present time."""
        state, pace = self._state, self._stepper.pace
        if not self.rows or self.rows[-1]["time"] != state.time:
            row = {
                "time": state.time,
                "step": pace.steps,
                "dt": pace.dt,
                "submaps": len(state.stack),
            }
            grid = grid or state.model.domain.grid(state.numerics.sample_grid)
            self._stepper.scheme.rest()
            self.rows.append(row | self._evaluator.diagnostics(grid))
            self._judge(self.rows[-1])
        return self.rows[-1]

    def _judge(self, row: Mapping[str, float]) -> None:
        state = self._state
        for name, value in row.items():
            if not math.isfinite(value):
                raise self._stepper.blow_up(f"{name} is not finite")
        if trouble := state.model.trouble(row):
            self._warn_once("the model's", trouble)
        if state.model.energy_may_run_away(state.numerics.of_model):
            return
        if (drift := self.energy_drift or 0.0) > RUNAWAY_ENERGY:
            raise self._stepper.blow_up(f"the energy has grown {RUNAWAY_ENERGY:g}-fold")
        if abs(drift) > WRONG_ENERGY:
            harm = "From here on, not even the large scales of the fields can be trusted."
            self._warn_once("energy", f"the energy is off by {drift:+.0%}. {harm}")

    def _warn_once(self, kind: str, trouble: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            self._stepper.resolution.warn(trouble)


def thinned(interval: float, submaps: int) -> float:
    """The time between rows. Each walks the whole stack, so they are rarer on a deep one."""
    return interval * max(factor for depth, factor in THINNING.items() if submaps >= depth)
