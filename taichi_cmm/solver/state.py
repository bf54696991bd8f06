"""The state of a run: a value, and one tree of arrays. A step makes a new one.

A picture needs only what is not marked as `history`. A checkpoint has all of it.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, TypeAlias

import numpy as np

from ..grid import Array
from ..maps.stack import Stack
from ..maps.table import Table

Spectrum: TypeAlias = Annotated[Array, "spectrum"]  # on the band of its flow; ranks share it out
# A *deviation* holds root mean squares [field, part, channel] of a fault in the flow. Its parts are
# the pattern and the background. Its channels are the components of the velocity that moves the
# field, and then the field's source.
Deviation: TypeAlias = Array
PATTERN, BACKGROUND, SOURCE = 0, 1, -1


def history(default: Any) -> Any:
    """Marks what only the next steps need. A callable `default` makes the value."""
    key = "default_factory" if callable(default) else "default"
    return dataclasses.field(metadata={"is_history": True}, **{key: default})


def _nothing() -> Array:
    return np.zeros(())


@dataclass(frozen=True)
class GridField:
    """A diffusing field. After its own components, the table has what `diffusion.py` needs."""

    table: Table
    last_dt: float = history(0.0)
    dt_before: float = history(0.0)
    tail: float = history(0.0)  # of a tracer: the share of its finest modes
    is_sharpening: bool = history(False)  # whether that is too large, and has grown
    doubt: float = history(0.0)  # the error of its boundary layers, if it has no slip


@dataclass(frozen=True)
class Moved:
    """What one flow has moved."""

    stack: Stack
    diffusing: dict[str, GridField] = field(default_factory=dict)
    cache: Table | None = history(None)  # the frozen fields at the last remap
    rebuilt_at: int = history(0)  # the depth of the stack when the cache last walked all of it
    dropped: float = history(0.0)  # the size of what it lacks: see `streaming.py`


@dataclass(frozen=True)
class Flow:
    """One flow's filtered velocity and sources, at one time. Steps read its tables, and their
    errors are found from its spectra."""

    velocity: Spectrum
    sources: dict[str, Spectrum] = field(default_factory=dict)
    tables: tuple[Table, ...] = ()


@dataclass(frozen=True)
class Record:
    """What is kept of a past time, to extrapolate from."""

    time: float
    flows: dict[str, Flow]
    term_rates: dict[str, Array] = field(default_factory=dict)  # by the number of each term
    known: dict[str, Array] = field(default_factory=dict)  # likewise, `Term.known`


@dataclass(frozen=True)
class Rates:
    """How fast the flows change. Each is the inverse of a time."""

    cells: float = 0.0  # at which the fastest fluid crosses the map's cells
    boxes: float = 0.0  # and the box
    eddies: float = 0.0  # at which the fluid crosses the box, apart from its background's motion
    spin_up: float = 0.0  # what the model asks steps to resolve
    frequency: float = 0.0  # of its fastest wave, if an option needs that
    doppler: float = 0.0  # the shift of that frequency by the fastest flow


@dataclass(frozen=True)
class Scales:
    """By which errors are judged: see `scales.py`. Each array has a row for each carried field."""

    time: float = 0.0  # at which they were measured
    sizes: Array = field(default_factory=_nothing)  # [field, part]: its root mean square lately
    largest: Array = field(default_factory=_nothing)  # the size of its pattern, at most so far
    # [field, part, axis]: its relative change, if that part of the velocity shifts it by 1
    wavenumbers: Array = field(default_factory=_nothing)
    is_noise: Array = field(default_factory=_nothing)  # it began as none, and is still as faint
    flow: Deviation = field(default_factory=_nothing)  # the size of the flow itself
    # The true wavenumber of each frozen tracer: see `control/filaments.py`.
    filaments: dict[str, float] = field(default_factory=dict)

    @functools.cached_property
    def yardsticks(self) -> Array:
        return yardsticks(self.sizes)

    def harm(self, deviation: Deviation) -> Array:
        """Each field's relative error, in a unit of time."""
        return np.asarray(np.add.reduce(self._harms * deviation, (1, 2)))

    @functools.cached_property
    def _harms(self) -> Deviation:
        return np.concatenate([self.wavenumbers, 1 / self.yardsticks[..., None]], -1)


def yardsticks(sizes: Array) -> Array:
    """[field, part]: what an error in that part is divided by."""
    lengths = np.hypot.accumulate(sizes, 1)  # the pattern, and then the whole
    return np.where(lengths > 0, lengths, np.inf)


@dataclass(frozen=True)
class Noise:
    """What the samples' own errors do to the flow: see `noise.py`."""

    round_off: Deviation = field(default_factory=_nothing)
    aliasing: Deviation = field(default_factory=_nothing)  # of the samples of a step
    in_cache: Deviation = field(default_factory=_nothing)  # of those from which it was rebuilt
    sizes: Array = field(default_factory=_nothing)  # of the fields, when it was measured
    in_rates: dict[str, float] = field(default_factory=dict)  # the most so far, of each term's

    @property
    def aliased(self) -> Deviation:
        return self.aliasing + self.in_cache


@dataclass(frozen=True)
class Pace:
    """What `control/time_step.py` hands from step to step."""

    stride: float = 0.0  # the last step that was not cut short by an output time
    accurate: float = math.inf  # the next, as the tolerance allows
    excess: float = 1.0  # the last whole step's error, over what it was allowed
    ceiling: float = math.inf  # a length that was found to be stable, or nearly so
    found_at: int = 0  # the step at which it was
    peaks: tuple[float, ...] = ()  # of each function of time, so far


@dataclass(frozen=True)
class Tally:
    """What `control/resolution.py` has seen."""

    sums: Array = field(default_factory=_nothing)  # [cause, field]: the errors so far
    weights: Array = field(default_factory=lambda: np.ones(()))  # of a step's bounds on them
    diffusion: Array = field(default_factory=_nothing)  # what a diffusing field's spline loses
    sizes: Array = field(default_factory=_nothing)  # of the fields, to which the sums are relative


@dataclass(frozen=True)
class Course:
    """The flows' energies since the last row: see `control/course.py`. No step depends on it."""

    start: float = -1.0
    time: float = -1.0
    first: Array = field(default_factory=_nothing)
    last: Array = field(default_factory=_nothing)
    integral: Array = field(default_factory=_nothing)


@dataclass(frozen=True)
class State:
    time: float
    flows: dict[str, Moved]
    variables: dict[str, Array] = field(default_factory=dict)  # of the model's terms
    integrals: dict[str, float] = field(default_factory=dict)  # columns that sum rates over time
    columns: dict[str, float] = field(default_factory=dict)  # those that only a step can measure
    resolved_until: float | None = None  # the time of the first sign of lost resolution
    refinement: int = 0  # how often the run has gone beyond its options' grids: see `Problem.at`
    is_rough: bool = False  # what lies on the walls is finer than the grid: see `control/walls.py`

    steps: int = history(0)
    dt: float = history(0.0)  # of the last step
    level: int = history(-1)  # of the grids
    past: tuple[Record, ...] = history(())  # the latest first; after a restart, some lie ahead
    integrands: dict[str, float] = history(dict)
    rates: Rates = history(Rates)
    scales: Scales = history(Scales)
    noise: Noise = history(Noise)
    map_errors: Array = history(_nothing)  # for each field, when they were last measured
    pace: Pace = history(Pace)
    tally: Tally = history(Tally)
    course: Course = history(Course)
    supplied: float = history(0.0)  # the most work so far: a force may take it back between rows

    @property
    def times(self) -> list[float]:
        return [record.time for record in self.past]

    @property
    def stacks(self) -> list[Stack]:
        return [moved.stack for moved in self.flows.values()]

    @property
    def finished_count(self) -> int:
        """Submaps, of all flows."""
        return sum(len(stack.finished) for stack in self.stacks)

    def is_due(self, least: int, most: int) -> bool:
        """For a costly measurement, of what changes less from step to step as a run goes on: every
        so many steps, which are about a fifth of those so far."""
        return self.steps % min(max(2 ** (self.steps.bit_length() - 3), least), most) == 0

    def changed(self, **changes: Any) -> "State":
        """Like `dataclasses.replace`, which would take a tenth of a small step."""
        other = object.__new__(State)
        vars(other).update(vars(self), **changes)
        return other

    def with_flow(self, flow: str, **changes: Any) -> "State":
        return self.changed(flows=self.flows | {flow: replace(self.flows[flow], **changes)})
