"""What the window shows: a running simulation, or the stored times of a run."""

import time
from functools import cached_property

import numpy as np

from ..device.runtime import ti
from ..grid import Plane
from ..readout.measures import drift, energy_invariant
from ..runs.recorder import Recorder
from ..runs.run import Run
from ..simulation import Simulation
from ..solution import Solution
from .window import Window

# Seconds. The solver and the window take turns, since Taichi serves one thread.
FRAME = 1 / 20
RUNNING_BUDGET, RESTING_BUDGET = 0.010, 0.030  # for evaluating pixels
PLAYBACK = 0.12  # for each stored time
_STEP_KEYS = {"n": 1, ti.ui.RIGHT: 1, ti.ui.LEFT: -1}


class LiveView:
    """A callback for a run. It opens its window at the first call, when a checkpoint exists."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self._simulation = recorder, recorder.simulation
        self._paused = self._ended = False
        self._steps_asked = 0
        self._last_call = time.monotonic()
        self._counted = (time.monotonic(), self._simulation.steps)  # when rates were last taken
        self._frames, self._rates = 0, (0.0, 0.0)

    @cached_property
    def _window(self) -> Window:
        return Window(self._simulation, self._recorder.writer.path)

    def __call__(self, _: Simulation) -> None:
        """Draws a frame, unless there is time for one more step first; and waits while paused."""
        now = time.monotonic()
        step_seconds = now - self._last_call
        if self._paused or now + step_seconds > self._window.frame_started + FRAME:
            # Slow steps leave the eye time for a finer picture.
            self._frame(max(RUNNING_BUDGET, min(step_seconds / 3, 0.2)))
        while self._paused and not self._steps_asked and self._is_watched:
            self._window.rest()
            self._frame(RESTING_BUDGET)
        if not self._window.is_open:
            raise StopIteration
        self._steps_asked = max(0, self._steps_asked - 1)
        self._last_call = time.monotonic()

    @property
    def _is_watched(self) -> bool:
        return self._window.is_open and not self._recorder.interrupted

    def linger(self) -> None:
        """Keep the window open after the run, until the user closes it."""
        self._ended = True
        while self._window.is_open:
            self._frame(RESTING_BUDGET)
            self._window.rest()
        self._window.close()

    def _frame(self, budget: float) -> None:
        simulation = self._simulation
        for key in self._window.poll():
            if key == ti.ui.SPACE:
                self._paused = not self._paused
            elif _STEP_KEYS.get(key) == 1:
                self._paused, self._steps_asked = True, self._steps_asked + 1
        (since, steps), self._frames = self._counted, self._frames + 1
        if (elapsed := time.monotonic() - since) > 1:
            self._rates = (simulation.steps - steps) / elapsed, self._frames / elapsed
            self._counted, self._frames = (since + elapsed, simulation.steps), 0
        rows = _rows(simulation, simulation.steps, simulation.monitor.energy_drift)
        state = "finished" if self._ended else "paused" if self._paused else f"{self._rates[0]:.1f}"
        rows |= {"steps/s": state, "frames/s": f"{self._rates[1]:.0f}"}
        self._window.draw(
            rows, budget, simulation.monitor.columns if simulation.model.charted else {}
        )


def browse(run: Run, plane: Plane | None = None) -> None:
    times, columns = run.times, run.diagnostics
    conserved = energy_invariant(run.model)
    drifts = drift(columns, conserved) if conserved else None
    index, playing, moved_at = len(times) - 1, False, 0.0
    window = Window(solution := run.seek(None), run.path, plane)
    while window.is_open:
        for key in window.poll():
            playing ^= key == ti.ui.SPACE
            index = int(np.clip(index + _STEP_KEYS.get(key, 0), 0, len(times) - 1))
        if window.slider_request is not None:
            index, playing = round(window.slider_request * (len(times) - 1)), False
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
    window.close()


def _rows(solution: Solution, step: int, energy_drift: float | None) -> dict[str, str]:
    rows = {"time": f"{solution.time:.4f}", "step": str(step), "submaps": str(solution.submaps)}
    return rows if energy_drift is None else rows | {"energy drift": f"{energy_drift:+.1e}"}
