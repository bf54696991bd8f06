"""Keeps a simulation's rows of diagnostics, and speaks up when they show trouble."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from ..errors import InputError, UnsoundError
from ..grid import Array, Grid
from ..models import Model
from ..models.energy import budget_error
from ..readout import measures, tracers
from ..readout.evaluation import ALIASED, Evaluator
from ..solver.problem import Problem
from ..solver.sampling import sample
from ..solver.state import State
from . import course
from .stepper import Stepper
from .time_step import SPIN_UP_PHASE, per, reached

# Relative errors of the energy's budget. No run may gain the first. The second is twice what a
# sound ideal run loses. No run recovers from the third, which ends it.
GAINED_ENERGY, WRONG_ENERGY, RUNAWAY_ENERGY = 0.02, 0.2, 10.0
DOUBLING = 0.05  # the growth of a frozen volume's stack over which its gain may double
FEWEST_STEPS = 4  # from row to row
RESOLVED = "is_resolved"  # the column that is 1 until `resolved_until`, and 0 from then on
THINNING = {0: 1, 8: 2, 32: 5, 72: 10}  # from so many submaps on, one row in so many is taken


class Monitor:
    def __init__(self, evaluator: Evaluator, stepper: Stepper) -> None:
        self._evaluator, self._stepper = evaluator, stepper
        self._model = evaluator.model
        self.rows: list[dict[str, float]] = []
        self._own: Callable[[], dict[str, float]] = dict  # gives a user's columns
        self.own_names: list[str] = []
        self._said: set[str] = set()  # kinds of trouble; a resumed run says each again
        self._unlisted: list[dict[str, float]] = []  # the first row that `guarding` took
        self._last_look: dict[str, float] = {}  # and its latest
        self._last_drift: tuple[object, float | None] = None, None  # with its row
        self._can_stop = type(self._model).beyond_reach is not Model.beyond_reach
        self._safe_depth = 0.0  # of the stack, up to which `guarding` need not look
        self.turnover_time = _turnover_time(self._problem, evaluator.state)
        # A row walks the whole stack, so fine grids get fewer of them.
        is_small = self._model.dimension == 2 and math.prod(evaluator.numerics.sample_grid) < 2**19
        self.spacing = self.turnover_time / (5 if is_small else 2)
        if not self._model.is_phase_space:  # rotation or stratification may set every step
            rate = self._model.spin_up(dict.fromkeys(self._model.carried, 0.0))
            self.spacing = max(self.spacing, FEWEST_STEPS * SPIN_UP_PHASE / rate if rate else 0)

    @property
    def _problem(self) -> Problem:
        return self._evaluator.problem

    @property
    def _state(self) -> State:
        return self._evaluator.state

    @property
    def columns(self) -> dict[str, Array]:
        return {name: np.array([row[name] for row in self.rows]) for name in self.rows[0]}

    @property
    def energy_drift(self) -> float | None:
        """The error of the energy's budget at the last row, if there is a budget."""
        if self.rows and self._last_drift[0] is not self.rows[-1]:
            self._last_drift = self.rows[-1], self._drift(self.rows[-1])
        return self._last_drift[1]

    @property
    def depth(self) -> int:
        """Of the stack that a row walks."""
        catalogue = self._model.catalogue
        walked = catalogue.frozen.keys() & {*catalogue.active, *tracers.measured(self._model)}
        return self._evaluator.submaps if walked else 1

    @property
    def is_lagging(self) -> bool:
        """Whether the run changes too fast for its usual rows, so that one is due now."""
        is_soon = self._state.steps < self.rows[-1]["step"] + thinned(FEWEST_STEPS, self.depth)
        return not is_soon and course.is_bent(self._problem, self._state)

    def names(self) -> list[str]:
        """Of the columns. It takes a row, which is not kept."""
        return [*dict.fromkeys([*self._row(None), *self.own_names, RESOLVED])]

    def add_columns(self, measure: Callable[[], dict[str, float]]) -> None:
        """Before any row but the first, which is then taken again."""
        if len(self.rows) > 1:
            raise InputError("this simulation has rows already. Give diagnostics when you make it.")
        self._own, self.own_names, self.rows[:] = measure, list(measure()), []
        if not self._state.steps:
            self.measure()  # a bad column is then found before anything is written

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Takes back a step after which the run would be unsound, and stops."""
        # It would be as large as the next one, so it is kept only where it may be needed.
        before = self._state if self._can_stop else None
        with self._guarding_energy():
            yield
        if before and (reason := self._model.beyond_reach(self._state.columns)):
            self._stepper.state = before
            raise UnsoundError(f"the run stops at t = {before.time:g}, since {reason}")

    @contextmanager
    def _guarding_energy(self) -> Iterator[None]:
        """A frozen volume's vorticity is stretched below the grid with nothing to act back on it,
        and is noise to the velocity."""
        if self._state.resolved_until is None or not self._is_guarded:
            yield
            return
        before = self._state
        if not self.rows and not self._unlisted:
            self._unlisted = [self._row(None)]
        yield
        if self.depth <= self._safe_depth:
            return
        self._last_look = self._row(None)
        if (risk := self._risk(self._last_look)) > GAINED_ENERGY:
            self._stepper.state, self._last_look = before, {}
            raise UnsoundError(
                f"the run stops at t = {before.time:g}, since it is about to gain energy: its "
                "frozen fields have become much finer than the grid. For turbulence, start anew "
                "with a closure (--closure on, or closure=True). Finer grids only delay this."
            )
        doublings = math.log2(GAINED_ENERGY / max(risk, GAINED_ENERGY / 32))
        # Within the last doubling, one submap may be too long to wait.
        self._safe_depth = self.depth * (1 + DOUBLING * doublings) if doublings > 1 else 0

    def glance(self) -> None:
        """What each step measures may show trouble that is over by the next row."""
        if self.rows:
            self._stepper.state = course.followed(self._state, self.rows[-1]["time"])
        if self.rows and self._state.columns:
            self._ask_model(self.rows[-1] | self._state.columns)

    def measure_if_due(self) -> None:
        """For a run that is not recorded. Its steps do not land on the rows, which are measured on
        the grid that it has grown to. A stack that has doubled is a sign of trouble."""
        depth, last = self.depth, self.rows[-1] if self.rows else None
        if (
            last is None
            or reached(self._state.time, last["time"] + thinned(2 * self.spacing, depth))
            or depth >= max(8, 2 * last["submaps"])
            or self.is_lagging
        ):
            problem, level = self._problem, self._state.level
            grid = problem.first.levels[level].operators.band.grid
            self.measure(grid if problem.is_coarse(level) else None)

    def measure(self, grid: Grid | None = None) -> dict[str, float]:
        """The row for the present time."""
        state = self._state
        if not self.rows or self.rows[-1]["time"] != state.time:
            is_taken = grid is None and self._last_look.get("time") == state.time
            row = self._last_look if is_taken else self._row(grid)
            is_plane = self._model.dimension == 2 and not self._is_exempt
            if is_plane and self.depth > 1 and self._would_warn(self._drift(row) or 0):
                # A node may lie in a sheet that is far thinner than its cell.
                row = self._row(measures.measuring_grid(self._evaluator, None).refined(2.1))
            for term in self._problem.terms.values() if self.rows else ():
                for name, integral in term.averaged.items():
                    gained, taken = (row[k] - self.rows[-1].get(k, 0.0) for k in (integral, "time"))
                    row[name] = gained / taken
            own = self._own()
            if clashes := own.keys() & {*row, RESOLVED} - tracers.column_names(self._model):
                raise InputError(f"the run has a column '{min(clashes)}' already. Rename yours.")
            if list(own) != self.own_names:
                raise InputError(f"diagnostics must always give the columns {self.own_names}.")
            self.rows.append(row | own | {RESOLVED: 0})
            self._judge(row)
            self.rows[-1][RESOLVED] = int(self._state.resolved_until is None)
        return self.rows[-1]

    @property
    def _is_exempt(self) -> bool:
        options = self._problem.numerics.of_model
        return any(term.may_gain_energy(options) for term in self._problem.terms.values())

    @property
    def _is_faint(self) -> bool:
        """A pulse is yet to come, beside which the energy so far is nothing."""
        is_active = [not field.passive for field in self._model.carried.values()]
        return bool((self._stepper.timeline.faintness(self._state)[is_active] > 1).any())

    @property
    def _is_guarded(self) -> bool:
        model = self._model
        is_stretched = any(field.is_vector for field in model.catalogue.frozen.values())
        return is_stretched and model.has_energy_budget and not self._is_exempt

    def _would_warn(self, drift: float) -> bool:
        is_resolved = self._state.resolved_until is None
        return drift > GAINED_ENERGY or (is_resolved and abs(drift) > self._model.kept_energy)

    def _row(self, grid: Grid | None) -> dict[str, float]:
        state, evaluator = self._state, self._evaluator
        row = {
            "time": state.time,
            "step": state.steps,
            "dt": state.dt,
            "submaps": evaluator.submaps,
        }
        return row | measures.diagnostics(
            evaluator, grid or measures.measuring_grid(evaluator, None)
        )

    def _drift(self, row: Mapping[str, float]) -> float | None:
        rows = [*(self.rows or self._unlisted), row]
        names = (
            name for name in rows[0] if name == "time" or name.endswith(("energy", "buoyancy"))
        )
        columns = {name: np.array([r.get(name, 0.0) for r in rows]) for name in names}
        errors = budget_error(self._model, columns, self._evaluator.epsilon, self._state.supplied)
        return None if errors is None else float(errors[-1])

    def _risk(self, row: Mapping[str, float]) -> float:
        """The gain that a row may show, on any grid."""
        aliased = row.get(ALIASED, 0.0)  # less than half of it is left on the finer grid
        return max((self._drift(row) or 0.0) + aliased / 2, 1.5 * aliased)

    def _judge(self, row: Mapping[str, float]) -> None:
        state = self._state
        for name, value in row.items():
            if math.isinf(value) or (math.isnan(value) and not self._model.is_regional):
                raise self._stepper.blow_up(f"{name} is not finite")
        self._ask_model(row)
        if self._is_exempt or self._is_faint:
            return
        if self._is_guarded and self._risk(row) > GAINED_ENERGY / 2:
            self._safe_depth = 0
        if (drift := self.energy_drift or 0.0) > RUNAWAY_ENERGY:
            raise self._stepper.blow_up(f"the energy has grown {RUNAWAY_ENERGY:g}-fold")
        if abs(drift) > WRONG_ENERGY or (drift > GAINED_ENERGY and self.depth > 1):
            harm = "From here on, not even the large scales of the fields can be trusted."
            self._warn_once("energy", f"the energy is off by {drift:+.0%}. {harm}")
        elif abs(drift) > self._model.kept_energy and state.resolved_until is None:
            self._warn_once("slight", f"the energy is off by {drift:+.2%}. Raise --map-grid.")

    def _ask_model(self, row: Mapping[str, float]) -> None:
        if trouble := self._model.trouble(row):
            self._warn_once("the model's", trouble)

    def _warn_once(self, kind: str, trouble: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            self._stepper.resolution.warn(trouble)


def _turnover_time(problem: Problem, state: State) -> float:
    """The time in which the flow, or its waves, move by the domain's size over 2π."""
    model, rates = problem.model, state.rates
    if model.is_phase_space:  # its streaming moves nothing that is measured
        return per(6 if model.dimension == 2 else 9, rates.spin_up)
    fields, wavenumber = (
        sample(problem, state),
        problem.first.levels[state.level].operators.wavenumber,
    )
    frequency = model.wave_frequency(fields, fields.fourier)
    waves = frequency / wavenumber / min(model.size) if wavenumber else 0.0
    return per(1, max(2 * math.pi * max(*_crossings(problem, state), waves), rates.spin_up / 4))


def _crossings(problem: Problem, state: State) -> Iterator[float]:
    """The rates at which the fastest fluid crosses each side. Those of a step are a little too
    high, which would tip a round interval to the next."""
    record = next(record for record in state.past if record.time == state.time)
    for name, transport in problem.transports.items():
        operators = transport.levels[state.level].operators
        spectra, grid = record.flows[name].velocity, operators.velocity_grid
        velocity = operators.band.inverse(spectra, grid, transport.parity)
        for part, side in zip(velocity, transport.domain.size, strict=True):
            yield operators.band.largest(part) / side


def thinned(interval: float, submaps: int) -> float:
    """The time between rows. Each walks the whole stack, so they are rarer on a deep one."""
    return interval * max(factor for depth, factor in THINNING.items() if submaps >= depth)
