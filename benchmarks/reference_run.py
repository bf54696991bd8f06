"""The paper's long Orszag-Tang run, beside the default scheme's, and the readings of its scheme."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import taichi_cmm as cmm
from taichi_cmm.drawing import figures
from taichi_cmm.drawing.view import View
from taichi_cmm.models.fields import Fields
from taichi_cmm.solver.state import Moment
from taichi_cmm.spectral.biot_savart import moments

from .common import ORSZAG_TANG, Array, measured, show

TIMES = np.round(np.r_[0:1:0.1, 1:4.01:0.25], 2).tolist()
PICTURE_TIMES = (0.1, 0.4, 0.9)
TABLED = (
    "time",
    "total_energy",
    "filtered_energy",
    "cross_helicity",
    "squared_potential",
    "submaps",
)


def compare(out: Path, paper_grid: int, default_grid: int) -> None:
    """The curves' numbers are kept too, in `reference-PRESET.npz`."""
    pictures = Figure(figsize=(19, 12), layout="constrained")
    panels, results = pictures.subplots(3, 4), {}
    for column, (preset, n) in enumerate((("paper", paper_grid), ("standard", default_grid))):
        simulation = cmm.load_case("orszag-tang").simulation(
            preset=preset, map_grid=n, memory_budget=4
        )
        history, spectra = [], {}
        for time in TIMES:
            history.append(_measure(simulation.run(time)))
            if time in PICTURE_TIMES:
                pair = panels[PICTURE_TIMES.index(time), 2 * column :]
                for axes, name in zip(pair, ("vorticity", "current"), strict=False):
                    simulation.plot(name, ax=axes)
                    axes.set_title(f"{preset}: {name}, t = {time}")
            if time == 1:
                spectra = simulation.spectra()
        results[preset] = spectra | {
            key: np.array([row[key] for row in history]) for key in history[0]
        }
        np.savez(out / f"reference-{preset}.npz", **results[preset])
        table = [[f"{row[key]:.6g}" for key in TABLED] for row in history[10::4]]
        show(f"Preset {preset}, map {n}, {simulation.steps} steps", TABLED, table)
        zooms = figures.zooms(simulation.evaluator, "current", View(400), levels=4)
        zooms.savefig(out / f"zoom-{preset}.png", dpi=70)
    pictures.savefig(out / "orszag-tang-fields.png", dpi=65)
    _curves(results).savefig(out / "orszag-tang-curves.png", dpi=75)
    rows = [[preset, _slope(r, "kinetic"), _slope(r, "magnetic")] for preset, r in results.items()]
    show("Slopes over k = 1...14 at t = 1", ["", "u", "B"], rows)


class JacobianMHD(cmm.MHD):
    """The paper's force with B sampled at points, by the map's Jacobian, and not through a."""

    simulation: cmm.Simulation | None = None

    def _stress(self, fields: Fields) -> tuple[Any, ...]:
        if self.simulation is None or not self.simulation.steps:
            return super()._stress(fields)
        fourier, gain = fields.operators.product_band
        state, grid = self.simulation.state, fields.fourier.grid
        # A step on trial has not yet changed the state.
        at = Moment(fields.time, state.stack._trial) if fields.time > state.time else state.now
        pullback, field = self.simulation.evaluator.pullback, np.empty((2, *grid.shape))
        for rows, start in pullback.tiles(grid, range(grid.shape[0])):
            dx, dy, _ = pullback.walk(start, [], {"potential": 1}, at=at).derivatives["potential"]
            field[:, rows] = np.reshape([dy, -dx], field[:, rows].shape)
        spectra = fields.fourier.forward(field)
        bx, by = (fourier.inverse(gain * fourier.adopt(spectrum)) for spectrum in spectra)
        return fourier, *moments(bx, by)


def readings(map_grid: int) -> None:
    """The paper's scheme with each thing varied that it leaves open.

    The cut-off of B is the wavenumber that it is on the paper's grid, whatever this one is.
    """
    variants = {
        "Gaussian filter": {"filter": "gaussian"},
        "soft filter": {"filter": "soft"},
        "smooth filter": {"filter": "smooth"},
        "sharp filter": {"filter": "sharp"},
        "Gaussian, `k_max` of the 1024 grid": {
            "filter": "gaussian",
            "source_cutoff": 102.4 / map_grid,
        },
        "Gaussian, B by the Jacobian": {"filter": "gaussian"},
    }
    rows, times = [], (1, 2, 4)
    for name, options in variants.items():
        model = (JacobianMHD if "Jacobian" in name else cmm.MHD)(**ORSZAG_TANG)
        options = {"map_grid": map_grid, "source_cutoff": 51.2 / map_grid} | options
        simulation = model.simulation = cmm.Simulation(model, "paper", **options)
        first, cells = _measure(simulation), []
        for time in times:
            try:
                while simulation.time < time and simulation.submaps < 150:
                    simulation.step(time)
            except cmm.RunError:
                pass
            if simulation.time < time:
                cells.append(f"lost at t = {simulation.time:.1f}")
                break
            now = _measure(simulation)
            cells.append(
                " / ".join(f"{now[k] / first[k]:.3g}" for k in ("total_energy", "filtered_energy"))
            )
        rows.append([name, *cells, *[""] * (len(times) - len(cells)), simulation.submaps])
        print(rows[-1], flush=True)
    title = f"E/E₀ on a {map_grid} map: whole / of the filtered u and B that the scheme uses"
    show(title, ["", *(f"t = {time}" for time in times), "submaps"], rows)


def _measure(simulation: cmm.Simulation) -> dict[str, float]:
    fields, fourier = measured(simulation)
    row = simulation.model.diagnostics(fields, fourier)
    # B from the potential: the low modes of a pointwise B are swamped by sampling noise.
    modes = {
        "kinetic": fourier.energy(fields["velocity"]),
        "magnetic": fourier.k**2 * fourier.power(fourier.forward(fields["potential"])) / 2,
    }
    for kind, cutoff in zip(
        modes, simulation.numerics.cutoffs(simulation.model.domain), strict=True
    ):
        gain = fourier.filter(simulation.numerics.filter, cutoff)
        row[f"filtered_{kind}"] = fourier.total(modes[kind] * gain**2)
        row[f"{kind}_shell"] = fourier.shells(modes[kind])[1][1]
    row["filtered_energy"] = simulation.model.filtered_energy(fields, fourier)
    return row | {"time": simulation.time, "submaps": simulation.submaps}


def _slope(result: dict[str, Array], kind: str) -> float:
    return float(np.polyfit(np.log(result["k"][1:15]), np.log(result[kind][1:15]), 1)[0])


def _curves(results: dict[str, dict[str, Array]]) -> Figure:
    figure = Figure(figsize=(17, 9), layout="constrained")
    spectra, *plots = figure.subplots(2, 4).ravel()
    for (preset, r), style in zip(results.items(), ("--", "-"), strict=True):
        for colour, kind in enumerate(("kinetic", "magnetic")):
            compensated = (r["k"] ** 2 * r[kind])[1:]
            spectra.loglog(r["k"][1:], compensated, f"C{colour}{style}", label=f"{preset} {kind}")
        energies = {"kinetic": r["kinetic_energy"], "magnetic": r["magnetic_energy"]}
        shell = {"kinetic": r["kinetic_shell"], "magnetic": r["magnetic_shell"]}
        ratios = {
            "all": energies["kinetic"] / energies["magnetic"],
            "first shell": shell["kinetic"] / shell["magnetic"],
        }
        totals = {"unfiltered": r["total_energy"], "filtered": r["filtered_energy"]}
        # Fixed ranges, which the paper's unfiltered field leaves by many orders of magnitude
        groups = (
            ("energies", energies | {"magnetic, filtered": r["filtered_magnetic"]}, (0, 6)),
            ("energies in the first shell", shell, None),
            ("kinetic / magnetic", ratios, (0, 2.5)),
            ("total energy", totals, (2, 8)),
            ("cross helicity", {"": r["cross_helicity"]}, (-1, 4)),
            ("squared potential", {"": r["squared_potential"]}, None),
            ("submaps", {"": r["submaps"]}, None),
        )
        for axes, (title, lines, limits) in zip(plots, groups, strict=True):
            for colour, (name, values) in enumerate(lines.items()):
                axes.plot(r["time"], values, f"C{colour}{style}", label=f"{preset} {name}")
            axes.set(title=title, xlabel="t", **({"ylim": limits} if limits else {}))
    spectra.set(title="k² E(k) at t = 1", xlabel="k", ylim=(1e-4, 1e3))
    for axes in figure.axes:
        axes.legend()
    return figure
