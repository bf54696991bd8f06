"""Particles that the user drops into the window, and that then move with the fluid.

In a volume they are shown projected on the plane.
"""

import numpy as np

from ..grid import Array, Pair
from ..readout.evaluation import Evaluator
from ..readout.paths import Parcels
from .camera import Camera
from .canvas import Canvas

TOOLS = (None, "ring", "dye")
RADIUS = 28  # pixels
COUNTS = {"ring": 800, "dye": 5000}
_COLOURS = (0xFF50FF50, 0xFF40E0FF, 0xFFFFFFFF, 0xFFFF80FF)  # ABGR


class Markers:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self.tool: str | None = None
        self._drops: list[Parcels] = []
        self._positions: list[Array] = []
        self._dropped: list[Array] = []  # and not yet placed in the fluid
        self._time, self.changes = 0.0, 0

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
        if (inside := points[:, ~self._evaluator.model.domain.is_beyond(*points)]).size:
            self._dropped.append(inside)

    def clear(self) -> None:
        self._drops, self._positions, self._dropped = [], [], []
        self.changes += 1

    def follow(self, field: str) -> None:
        """To the present, in the flow of the field that is shown. Only this reads the maps."""
        evaluator, flow = self._evaluator, self._evaluator.model.catalogue.flow_of(field)
        if self._dropped or (self._drops and evaluator.time != self._time):
            self._drops += [Parcels.placed(evaluator, points, flow) for points in self._dropped]
            self._positions, self._dropped = [drop.positions(evaluator) for drop in self._drops], []
            self._time, self.changes = evaluator.time, self.changes + 1

    def draw(self, camera: Camera, canvas: Canvas) -> None:
        for number, points in enumerate(self._positions):
            if camera.plane:
                images = self._evaluator.model.domain.nearest_images(points, camera.target)
                points = camera.plane.coordinates(images)
            canvas.dot(camera, points, _COLOURS[number % len(_COLOURS)])
