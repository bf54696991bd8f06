"""The time that a rendered volume takes, and the window's frames a second as its view moves.

The second study needs a display, such as that of `xvfb-run`.
"""

import time
from pathlib import Path

import numpy as np

import taichi_cmm as cmm
from taichi_cmm.cases.framing import Framing
from taichi_cmm.drawing import volume
from taichi_cmm.drawing.scale import Scale
from taichi_cmm.window.mouse import Drag, Zoom
from taichi_cmm.window.screen import Screen
from taichi_cmm.window.window import Window

from . import common
from .common import show, timed


def rendering() -> None:
    simulation = cmm.load_case("taylor-green").simulation().run(3)
    domain, style = simulation.model.domain, simulation.model.catalogue.styles["vorticity"]
    grid, sight = domain.grid(128), volume.Sight(domain, domain.grid(8), (-60, 25), (512, 512))
    sampling, values = timed(lambda: np.linalg.norm(simulation.sample("vorticity", 128), axis=0))

    def render() -> None:
        volume.Block("cpu", domain, grid, values, Scale.fitting(style, values)).render(sight)

    rendered = np.median([timed(render)[0] for _ in range(5)])
    whole, _ = timed(lambda: simulation.plot(volume=True))
    header = ["submaps", "sampling 128³", "rendering 512²", "`plot` in all"]
    show(
        "Taylor-Green at t = 3: seconds", header, [[simulation.submaps, sampling, rendered, whole]]
    )


def window() -> None:
    rows = []
    for case, t_end, framing in (
        ("orszag-tang", 1, Framing()),
        ("two-stream", 40, Framing()),
        ("taylor-green", 3, Framing(volume=True)),
    ):
        simulation = cmm.load_case(case).simulation().run(t_end)
        with Screen.showing(case, simulation.model.domain, framing) as screen:
            shown = Window(screen, simulation, Path(), framing)
            moves = Zoom(1.03, (330, 300)), Drag(6, 2), Zoom(1 / 1.03, (330, 300))
            rows.append([case, simulation.submaps, *(_rate(screen, shown, move) for move in moves)])
    show("Frames a second", ["", "submaps", "zooming in", "dragging", "zooming out"], rows)


def _rate(screen: Screen, shown: Window, move: Drag | Zoom, frames: int = 120) -> float:
    """Of the frames that the window's process takes."""
    shown.mouse.gestures = lambda **_: iter(())
    while shown.draw({}, 0.1, {}) or not shown.is_sharp:
        shown.poll()
    shown.mouse.gestures, started = lambda **_: iter([move]), time.perf_counter()
    before = screen.link.frames
    for _ in range(frames):
        shown.poll()
        shown.draw({}, 0.02, {})
    return (screen.link.frames - before) / (time.perf_counter() - started)


if __name__ == "__main__":
    common.run_studies(__doc__, (rendering, window))
