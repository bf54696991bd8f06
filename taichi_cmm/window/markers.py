"""Particles that the user drops into the window, and that then move with the fluid.

In a volume they are shown projected on the plane.
"""

import numpy as np

from ..grid import Array, Pair
from ..readout.forward import Parcels
from ..solver.state import State
from .camera import Camera
from .canvas import Canvas

TOOLS = (None, "ring", "dye")
RADIUS = 28  # pixels
COUNTS = {"ring": 800, "dye": 5000}
_COLOURS = (0xFF50FF50, 0xFF40E0FF, 0xFFFFFFFF, 0xFFFF80FF)  # ABGR


class Markers:
    def __init__(self, state: State) -> None:
        self._state = state
        self.tool: str | None = None
        self.drops: list[Parcels] = []
        self._positions: list[Array] = []
        self._time = 0.0

    def next_tool(self) -> None:
        self.tool = TOOLS[(TOOLS.index(self.tool) + 1) % len(TOOLS)]

    def drop(self, camera: Camera, cursor: Pair) -> None:
        assert self.tool is not None
        shares = (np.arange(COUNTS[self.tool]) + 0.5) / COUNTS[self.tool]
        angles, radii = 2 * np.pi * shares, np.ones(())
        if self.tool == "dye":  # a sunflower's spiral fills a disc evenly
            angles, radii = len(shares) * shares * np.pi * (3 - np.sqrt(5)), np.sqrt(shares)
        offsets = (
            RADIUS * camera.steps[:, None] * radii * np.array([np.cos(angles), np.sin(angles)])
        )
        points = np.array(camera.position(cursor))[:, None] + offsets
        points = camera.grid().placed(points)
        if (inside := points[:, ~self._state.model.domain.is_beyond(*points)]).size:
            self.drops.append(Parcels.placed(self._state, inside))

    def clear(self) -> None:
        self.drops, self._positions = [], []

    def draw(self, camera: Camera, canvas: Canvas) -> None:
        if self._state.time != self._time or len(self._positions) != len(self.drops):
            self._positions = [drop.positions(self._state) for drop in self.drops]
            self._time = self._state.time
        for number, points in enumerate(self._positions):
            if camera.plane:
                images = self._state.model.domain.nearest_images(points, camera.target)
                points = camera.plane.coordinates(images)
            canvas.dot(camera, points, _COLOURS[number % len(_COLOURS)])
