"""Particles that the user drops into the window, and that then move with the fluid.

In a volume they are shown projected on the plane.
"""

import numpy as np

from ..grid import Array, Pair
from ..solution import Solution
from ..solver.forward import Parcels
from .camera import Camera
from .canvas import Canvas

TOOLS = (None, "ring", "dye")
RADIUS = 28  # pixels
COUNTS = {"ring": 800, "dye": 5000}
_COLOURS = (0xFF50FF50, 0xFF40E0FF, 0xFFFFFFFF, 0xFFFF80FF)  # ABGR


class Markers:
    def __init__(self) -> None:
        self.tool: str | None = None
        self._drops: list[Parcels] = []
        self._positions: list[Array] = []
        self._time = 0.0

    def __len__(self) -> int:
        return len(self._drops)

    def next_tool(self) -> None:
        self.tool = TOOLS[(TOOLS.index(self.tool) + 1) % len(TOOLS)]

    def drop(self, solution: Solution, camera: Camera, cursor: Pair) -> None:
        assert self.tool is not None
        shares = (np.arange(COUNTS[self.tool]) + 0.5) / COUNTS[self.tool]
        angles, radii = 2 * np.pi * shares, np.ones(())
        if self.tool == "dye":  # a sunflower's spiral fills a disc evenly
            angles, radii = len(shares) * shares * np.pi * (3 - np.sqrt(5)), np.sqrt(shares)
        offsets = RADIUS * camera.pixel * radii * np.array([np.cos(angles), np.sin(angles)])
        points = np.array(camera.position(cursor))[:, None] + offsets
        self._drops.append(Parcels.placed(solution.state, camera.grid().placed(points)))

    def clear(self) -> None:
        self._drops, self._positions = [], []

    def draw(self, solution: Solution, camera: Camera, canvas: Canvas) -> None:
        if solution.time != self._time or len(self._positions) != len(self._drops):
            self._positions = [drop.positions(solution.state) for drop in self._drops]
            self._time = solution.time
        for number, points in enumerate(self._positions):
            if camera.plane:
                images = solution.model.domain.nearest_images(points, camera.target)
                points = camera.plane.coordinates(images)
            canvas.dot(camera, points, _COLOURS[number % len(_COLOURS)])
