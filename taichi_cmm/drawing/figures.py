"""Figures of fields side by side, and of one at ever higher zoom."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ..device import parallel
from ..files.outputs import writing
from ..files.safe import replacing
from ..inputs.windows import on_page
from ..readout.evaluation import Evaluator
from .picture import draw
from .view import View

SUFFIXES = (".png", ".pdf", ".svg")


def fields(evaluator: Evaluator, names: Sequence[str], view: View) -> Figure:
    domain = evaluator.model.domain
    width, height = (
        on_page(view.grid(domain).size) if domain.is_isotropic and not view.angles else (1, 1)
    )
    across, up, *_ = domain.metric(*domain.center)
    figure, axes = panels(len(names), aspect=height * up / (width * across))
    for panel, picture in zip(axes, view.take(evaluator, names), strict=True):
        draw(panel, picture)
    return figure


def zooms(
    evaluator: Evaluator, name: str, view: View, levels: int = 6, factor: float = 2.0
) -> Figure:
    """A box in each panel marks what the next one shows."""
    figure, axes = panels(levels)
    for level, panel in enumerate(axes):
        draw(panel, picture := view.close_up(evaluator, name, factor**level))
        if level and not view.angles:
            (x, y), size = picture.grid.origin, picture.grid.size
            axes[level - 1].add_patch(Rectangle((x, y), *size, fill=False, lw=0.9, ec="limegreen"))
    return figure


def panels(count: int, aspect: float = 1.0) -> tuple[Figure, list[Axes]]:
    """Laid out by hand, in inches: a layout engine would draw everything twice."""
    columns = 2 if count == 4 else min(count, 3)
    size = np.array([max(min(4.0, 5.6 / aspect), 2.0), 4.0 * min(aspect, 1.4)])
    if aspect < 0.4:  # long boxes lie one above another
        columns, size = 1, np.array([9.0, max(9 * aspect, 1.2)])
    rows = -(-count // columns)
    before, cell = np.array([0.85, 0.6]), size + np.array([1.65 + 0.07 * size[0], 1.15])
    whole = cell * (columns, rows)
    figure = Figure(figsize=tuple(whole))
    corners = (cell * (n % columns, rows - 1 - n // columns) + before for n in range(count))
    return figure, [figure.add_axes((*corner / whole, *size / whole)) for corner in corners]


def save(figure: Figure, path: Path, run_id: str | None = None) -> None:
    """Every rank has made the figure, and the first writes it. A run's own has the run's id."""
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 1}} if path.suffix == ".png" else {}
    if parallel.world().is_root:
        with replacing(path) if run_id else writing(path) as partial:
            figure.savefig(partial, dpi=130, metadata=run_id and {"run_id": run_id}, **options)
