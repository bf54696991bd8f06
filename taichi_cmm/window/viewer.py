"""What the window asks of its two ways to show a field: on a plane, and as a volume."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from ..drawing.round_off import round_off
from ..drawing.scale import Scale
from ..grid import Array, Domain, Grid, Pair, Shape
from ..solution import Solution
from .canvas import Canvas


class Look(NamedTuple):
    """What the user has chosen, apart from the place."""

    field: str
    lines: str | None  # the field whose contours are drawn
    symlog: bool | None = None  # None stretches the scale as far as thin sheets need
    locked: Scale | None = None


class Viewer(ABC):
    """Moving it is cheap, and touches nothing of the solver's. Only `sharpen` reads fields."""

    def __init__(self, solution: Solution, domain: Domain) -> None:
        self._solution, self._domain = solution, domain
        self.scale = Scale(-1.0, 1.0, True)
        self.is_sharp = False

    @property
    @abstractmethod
    def camera(self) -> Any:
        """It has a `zoom`, and is replaced whenever the view moves."""

    @property
    @abstractmethod
    def part(self) -> Grid:
        """Of the domain, that is in view."""

    @property
    @abstractmethod
    def is_deepest(self) -> bool: ...

    @abstractmethod
    def resize(self, pixels: Shape) -> None: ...

    @abstractmethod
    def drag(self, dx: float, dy: float) -> None: ...

    @abstractmethod
    def zoom(self, factor: float, about: Pair) -> None: ...

    @abstractmethod
    def face(self, target: Array, zoom: float) -> None:
        """Centres the view on a point of the domain."""

    @abstractmethod
    def reset(self) -> None: ...

    @abstractmethod
    def sharpen(self, look: Look, budget: float, is_moving: bool) -> None:
        """Evaluates the field for about `budget` seconds."""

    @abstractmethod
    def paint(self, canvas: Canvas, is_forced: bool, is_moving: bool) -> bool:
        """From what has been evaluated, if anything has changed. Says whether it did."""

    @abstractmethod
    def rows(self, cursor: Pair) -> dict[str, str]:
        """For the panel: where the camera is, and what is under the cursor."""

    @abstractmethod
    def description(self) -> dict[str, Any]:
        """The options of `plot` that give the same view."""

    def _fitted(self, look: Look, grid: Grid, values: Array, is_stretched: bool) -> Scale:
        evaluator = self._solution.evaluator
        style, noise = (
            evaluator.model.catalogue.styles[look.field],
            round_off(evaluator, look.field, grid, values),
        )
        scale = look.locked or Scale.fitting(style, values, round_off=noise)
        if look.symlog is not None:
            return scale.logarithmic() if look.symlog else scale.linear()
        return scale.stretched(values) if is_stretched and not look.locked else scale
