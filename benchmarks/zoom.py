"""What converges with the grid in Orszag-Tang, and what does not: the table of docs/trust.md.

It also draws how a point is pulled back through a stack.
"""

import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import ConnectionPatch
from taichi_cmm.readout.forward import Leg, follow

import taichi_cmm as cmm

from . import common
from .common import ORSZAG_TANG, show


def sheet() -> None:
    rows = []
    for losses in ({}, {"closure": True}, {"viscosity": 0.02, "resistivity": 0.02}):
        for cells in (64, 128, 256, 512):
            simulation = cmm.Simulation(cmm.MHD(**ORSZAG_TANG, **losses), map_grid=cells)
            with warnings.catch_warnings(action="ignore", category=cmm.ResolutionWarning):
                j = [float(simulation.run(t).evaluate("current", np.pi, np.pi)) for t in (0.4, 1)]
            energy, lost = simulation.diagnostics()["kinetic_energy"], simulation.resolved_until
            name = ", ".join(losses) or "frozen"
            rows.append([name, cells, f"{lost or 1:.2f}", *(f"{x:.5g}" for x in (*j, energy))])
    header = ["", "map", "resolved until", "j(π, π), t = 0.4", "t = 1", "kinetic energy, t = 1"]
    show("Orszag-Tang", header, rows)


def pullback() -> None:
    """A dye in a vortex, with a submap for each third of the run."""
    vortex = cmm.Advection(
        stream_function="2*exp(cos(x - pi) + cos(y - pi) - 2)", tracers={"dye": "sin(y)"}
    )
    simulation, pictures = cmm.Simulation(vortex, map_grid=64, remap="off"), []
    for time in (0, 3, 6, 9):
        pictures.append(simulation.run(time).sample("dye", 400))
        if 0 < time < 9:
            simulation.stepper.remap()
    points = [np.array([[4.6], [3.9]])]
    for submap in (simulation.state.stacks[0].head, 1, 0):
        points.insert(0, follow(simulation.evaluator, "main", points[0], [Leg(submap, False)])[0])
    figure = Figure(figsize=(11, 3.5))
    panels = figure.subplots(
        1, 4, gridspec_kw={"left": 0.01, "right": 0.99, "wspace": 0.12, "bottom": 0.12}
    )
    titles = "t = 0: the formula θ₀", "t = 3", "t = 6", "t = 9: θ is wanted at x"
    names = "X₁(X₂(X₃(x)))", "X₂(X₃(x))", "X₃(x)", "x"
    for axes, values, point, title, name in zip(
        panels, pictures, points, titles, names, strict=True
    ):
        axes.imshow(
            values.T, "RdBu_r", origin="lower", extent=(0, 2 * np.pi) * 2, vmin=-1.3, vmax=1.3
        )
        axes.plot(*point, "o", color="gold", mec="k", ms=8)
        axes.set(title=title, xticks=[], yticks=[], xlabel=f"the point is at {name}")
    steps = "submap X₁", "submap X₂", "the head, X₃"
    for step, ((left, end), (right, start)) in zip(
        steps, pairwise(zip(panels, points, strict=True)), strict=True
    ):
        style = {
            "arrowstyle": "-|>",
            "connectionstyle": "arc3,rad=0.25",
            "shrinkA": 5,
            "shrinkB": 5,
        }
        ends = tuple(start[:, 0]), tuple(end[:, 0]), right.transData, left.transData
        figure.add_artist(ConnectionPatch(*ends, lw=1.6, mutation_scale=16, **style))
        box = {"boxstyle": "round", "fc": "white"}
        right.text(-0.06, 0.9, step, transform=right.transAxes, ha="center", bbox=box, zorder=9)
    figure.savefig(Path(__file__).parent.parent / "docs" / "images" / "pullback.png", dpi=95)


if __name__ == "__main__":
    common.run_studies(__doc__, (sheet, pullback))
