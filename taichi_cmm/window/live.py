"""What the window shows: a running simulation, or the stored times of a run."""

import contextlib
import time
from collections.abc import Iterator

import numpy as np

from ..cases.framing import Framing
from ..device import launcher
from ..device.runtime import ti
from ..models.energy import budget_error
from ..runs.recorder import Recorder
from ..runs.run import Run
from ..simulation import Simulation
from ..solution import Solution
from .screen import Screen
from .window import Window

# Seconds. The solver and the window take turns, since Taichi serves one thread.
FRAME = 1 / 20
RUNNING_BUDGET, RESTING_BUDGET = 0.010, 0.020  # for evaluating pixels
HELD = 0.6  # after the view last moved, for which the solver leaves both cores to the window
PLAYBACK = 0.08  # for each frame of a stored run
_STEP_KEYS = {"n": 1, ti.ui.RIGHT: 1, ti.ui.LEFT: -1}


class LiveView:
    """A callback for a run."""

    def __init__(self, screen: Screen, recorder: Recorder) -> None:
        self._screen, self._recorder, self._simulation = screen, recorder, recorder.simulation
        self._window = Window(screen, self._simulation, recorder.writer.home, recorder.case.framing)
        self._paused = self._ended = self._is_drawing = False
        self._steps_asked = 0
        self._last_call = time.monotonic()
        self._counted = (time.monotonic(), self._simulation.steps, 0)  # when rates were last taken
        self._rates = (0.0, 0.0)

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Shows the start, and then follows the mouse between the solver's kernels too."""

        def glance(is_compiling: bool) -> None:
            if not self._is_drawing and not is_compiling:
                self._is_drawing = True
                self._window.glance()
                self._is_drawing = False

        self._frame(5 * RUNNING_BUDGET)
        launcher.watchers.append(glance)
        try:
            yield
        finally:
            launcher.watchers.remove(glance)

    def __call__(self, _: Simulation) -> None:
        """Draws a frame, unless there is time for one more step first. It waits while the run is
        paused, or the view moves."""
        if self._screen.is_lost:
            return
        now = time.monotonic()
        step_seconds = now - self._last_call
        if self._paused or now + step_seconds > self._window.frame_started + FRAME:
            # Slow steps leave the eye time for a finer picture.
            self._frame(max(RUNNING_BUDGET, min(step_seconds / 2, 0.3)))
        while self._is_watched and ((self._paused and not self._steps_asked) or self._is_held):
            self._window.rest()
            self._frame(RESTING_BUDGET)
        if not self._window.is_open and not self._screen.is_lost:
            raise StopIteration
        self._steps_asked = max(0, self._steps_asked - 1)
        self._last_call = time.monotonic()

    @property
    def _is_watched(self) -> bool:
        return self._window.is_open and not self._recorder.interrupted

    @property
    def _is_held(self) -> bool:
        return time.monotonic() < self._window.moved_at + HELD

    def finish(self) -> None:
        """Gives the last picture a moment to sharpen, since the run's figures come next."""
        self._ended, deadline = True, time.monotonic() + 1.5
        self._frame(RESTING_BUDGET)
        while self._window.is_open and not self._window.is_sharp and time.monotonic() < deadline:
            self._frame(5 * RESTING_BUDGET)

    def linger(self) -> None:
        """Keep the window open after the run, until the user closes it."""
        while self._window.is_open:
            self._frame(RESTING_BUDGET)
            self._window.rest()

    def _frame(self, budget: float) -> None:
        simulation, window, self._is_drawing = self._simulation, self._window, True
        for key in self._window.poll():
            if key == ti.ui.SPACE:
                self._paused = not self._paused
            elif _STEP_KEYS.get(key) == 1:
                self._paused, self._steps_asked = True, self._steps_asked + 1
        since, steps, frames = self._counted
        if (elapsed := time.monotonic() - since) > 1:
            self._rates = (simulation.steps - steps) / elapsed, (window.frames - frames) / elapsed
            self._counted = since + elapsed, simulation.steps, window.frames
        rows = _rows(simulation, simulation.steps, simulation.monitor.energy_drift)
        state = "finished" if self._ended else "paused" if self._paused else f"{self._rates[0]:.1f}"
        rows |= {"steps/s": state, "frames/s": f"{self._rates[1]:.0f}"}
        is_charted = simulation.model.charted and simulation.monitor.rows
        window.draw(rows, budget, simulation.monitor.columns if is_charted else {})
        self._is_drawing = False


def browse(run: Run, framing: Framing) -> None:
    times, columns, solution = run.frame_times, run.diagnostics, run.seek(None)
    drifts = budget_error(run.model, columns, solution.evaluator.epsilon)
    index, playing, moved_at = len(times) - 1, False, 0.0
    with Screen.showing(run.path.name, run.model.domain, framing) as screen:
        window = Window(screen, solution, run.path, framing)
        while window.is_open:
            for key in window.poll():
                playing ^= key == ti.ui.SPACE
                index = int(np.clip(index + _STEP_KEYS.get(key, 0), 0, len(times) - 1))
            if (share := window.mouse.slider_share) is not None:
                index, playing = round(share * (len(times) - 1)), False
            if playing and window.frame_started > moved_at + PLAYBACK:
                index, moved_at = (index + 1) % len(times), window.frame_started
            if times[index] != solution.time:
                run.seek(times[index])
            row = np.abs(columns["time"] - times[index]).argmin()
            change = None if drifts is None else drifts[row]
            rows = _rows(solution, run.ledger.steps_at(solution.time), change)
            so_far = {name: values[: row + 1] for name, values in columns.items()}
            window.draw(rows, RESTING_BUDGET, so_far, slider=(index, len(times)))
            window.rest()


def _rows(solution: Solution, step: int, energy_drift: float | None) -> dict[str, str]:
    clock = solution.model.clock
    when = clock.name(solution.time) if clock.is_in_seconds else f"{solution.time:.4f}"
    rows = {
        "date" if clock.start else "time": when,
        "step": str(step),
        "submaps": str(solution.submaps),
    }
    return rows if energy_drift is None else rows | {"energy drift": f"{energy_drift:+.1e}"}
