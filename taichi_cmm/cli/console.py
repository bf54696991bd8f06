"""What a run prints: a progress bar on a terminal, plain lines elsewhere, and a summary."""

import collections
import contextlib
import logging
import math
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from ..device import parallel
from ..inputs.clock import Clock
from ..runs.recorder import Recorder
from ..simulation import Simulation
from ..solver.numerics import with_moments

T = TypeVar("T")
QUIET_SECONDS = 30.0  # the longest silence in a log


def say(text: str, error: bool = False) -> None:
    if parallel.world().is_root:
        stream = sys.stderr if error else sys.stdout
        # A console that cannot show a symbol must not end a run.
        encoding = stream.encoding or "utf-8"
        tqdm.write(text.encode(encoding, "replace").decode(encoding), stream)
        stream.flush()


def warn(warning: object) -> None:
    say(f"warning: {warning}", error=True)


class _Saying(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextlib.contextmanager
def saying(log: logging.Logger) -> Iterator[None]:
    """All of its lines, among the command's own."""
    handler, before = _Saying(), (log.level, log.propagate)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(before[0])
        log.propagate = before[1]


class Progress:
    """Work done out of a total: a bar, or a line at each tenth."""

    def __init__(self, total: float) -> None:
        self._total, self._done = total, 0.0
        self._started = self._printed_at = time.monotonic()
        self._printed_tenth = 0
        self._bar = None
        if sys.stderr.isatty() and parallel.world().is_root:
            layout = "{percentage:3.0f}% |{bar}| {desc}"
            self._bar = tqdm(total=1.0, bar_format=layout, dynamic_ncols=True, miniters=0)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def add(self, amount: float) -> None:
        self.show(self._done + amount, lines=time.monotonic() - self._started > 2)

    def show(
        self, done: float, status: str = "", lines: bool = True, left: float | None = None
    ) -> None:
        self._done, now = done, time.monotonic()
        share = min(1.0, done / self._total) if self._total > 0 else 1.0
        if left is None:
            left = (now - self._started) * (1 - share) / share if share else math.nan
        shown = "?" if math.isnan(left) else duration(left)
        status = f"{status}  {shown} left".strip()
        tenth = int(10 * share + 1e-9)
        if self._bar is not None:
            self._bar.set_description_str(status, refresh=False)
            self._bar.update(share - self._bar.n)
        elif lines and (tenth > self._printed_tenth or now - self._printed_at > QUIET_SECONDS):
            self._printed_tenth, self._printed_at = tenth, now
            say(f"{share:4.0%}  {status}")


def duration(seconds: float) -> str:
    return str(tqdm.format_interval(seconds + 0.5))


def counted(items: Iterable[T], count: int) -> Iterator[T]:
    with Progress(count) as progress:
        for item in items:
            yield item
            progress.add(1)


class Forecast:
    """The time that a run has left, from its recent steps and the work that lies ahead."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._ends: collections.deque[float] = collections.deque(maxlen=200)
        self._level = simulation.state.refinement, simulation.state.level

    def seconds_left(self, t_end: float) -> float:
        """Call it after each step."""
        state = self._simulation.state
        if (level := (state.refinement, state.level)) != self._level:
            self._level = level  # the steps on other grids say little
            self._ends.clear()
        self._ends.append(time.monotonic())
        if len(self._ends) < 4:
            return math.nan
        steps = np.diff(self._ends)
        # A compilation makes one step far longer than the rest will be.
        return float(np.minimum(steps, 20 * np.median(steps)).mean() * self._work_until(t_end))

    def _work_until(self, end: float) -> float:
        """A guess, in steps like the last, that allows for the grids' and the stack's growth."""
        simulation, problem = self._simulation, self._simulation.evaluator.problem
        level, final = (problem.first.levels[number] for number in (simulation.state.level, -1))
        left, dt = end - simulation.time, simulation.state.pace.stride
        turnover = simulation.monitor.turnover_time
        # A flow that has been smooth for many turnovers is likely to stay so.
        refining = (final.cost / level.cost) ** math.exp(-simulation.time / turnover / 4)
        if refining > 2:  # finer grids have faster waves
            dt *= (level.operators.wavenumber / final.operators.wavenumber) ** 0.5
        # Thin sheets shorten the steps, and bring remaps.
        will_thin = (
            bool(with_moments(simulation.model, simulation.numerics)) and simulation.submaps < 8
        )
        return float(left / dt * refining * (1 + will_thin * min(1.0, 0.1 * left / turnover)))


def status(recorder: Recorder) -> str:
    simulation, drift = recorder.simulation, recorder.simulation.monitor.energy_drift
    clock, when = simulation.model.clock, f"t = {simulation.time:.3f}/{recorder.schedule.t_end:g}"
    when = clock.text(simulation.time) if clock.is_in_seconds else when
    text = f"{when}  submaps {simulation.submaps}"
    return text if drift is None else f"{text}  energy drift {drift:+.1e}"


def resolution(resolved_until: float | None, clock: Clock) -> str:
    return "no sign of lost resolution" if resolved_until is None else clock.text(resolved_until)


def table(rows: Mapping[str, object]) -> str:
    width = max(map(len, rows))
    return "\n".join(f"  {key:<{width}}  {value}" for key, value in rows.items())
