"""The paper's long Orszag-Tang run, beside the default scheme's, and the hunt for its energy."""

from pathlib import Path

import numpy as np
import psutil
from matplotlib.figure import Figure

import taichi_cmm as cmm
from taichi_cmm.spectral import Fourier
from taichi_cmm.view import figures

from .common import show, timed

TIMES = np.round(np.arange(0, 4.01, 0.1), 1).tolist()


def compare(out: Path, paper_grid: int, default_grid: int) -> None:
    pictures = Figure(figsize=(19, 12), layout="constrained")
    curves = Figure(figsize=(17, 9), layout="constrained")
    panels, plots, rows = pictures.subplots(3, 4), curves.subplots(2, 4).ravel(), []
    for column, (preset, n) in enumerate((("paper", paper_grid), ("standard", default_grid))):
        simulation = cmm.load_case("orszag-tang").simulation(preset=preset, map_grid=n)
        history, seconds, memory, slopes = [], 0.0, 0, []
        for time in TIMES:
            try:
                spent, row = timed(lambda s=simulation, t=time: _measure(s.run(t)))
            except cmm.RunError as error:
                print(f"\nPreset {preset} stopped: {error}")
                break
            history.append(row)
            seconds, memory = seconds + spent, max(memory, psutil.Process().memory_info().rss)
            if time in (0.1, 0.4, 0.9):
                grid = simulation.grid(512)
                pair = panels[(0.1, 0.4, 0.9).index(time), 2 * column :]
                for axes, name in zip(pair, ("vorticity", "current"), strict=False):
                    figures.draw(axes, name, simulation.sample(name, 512), grid)
                    axes.set_title(f"{preset}: {name}, t = {time}")
            if time == 1:
                spectra = simulation.spectra()
                k = spectra.pop("k")
                for kind, energy in spectra.items():
                    slopes.append(float(np.polyfit(np.log(k[1:15]), np.log(energy[1:15]), 1)[0]))
                    plots[0].loglog(k[1:], (k**2 * energy)[1:], label=f"{preset}, {kind}")
        columns = {key: np.array([row[key] for row in history]) for key in history[0]}
        _plot(plots, preset, columns)
        figures.zooms(simulation, "current", 400, levels=4).savefig(
            out / f"zoom-{preset}.png", dpi=70
        )
        shown = ("time", "total_energy", "cross_helicity", "squared_potential", "submaps")
        table = [[f"{row[key]:.6g}" for key in shown] for row in history[10::10]]
        show(f"Preset {preset}, map {n}", shown, table)
        rows.append(
            [preset, *slopes, simulation.steps, f"{seconds:.0f} s", f"{memory / 1e9:.1f} GB"]
        )
    show(
        "Slopes over k = 1...14 at t = 1, and cost", ["", "u", "B", "steps", "time", "memory"], rows
    )
    plots[0].set(title="k² E(k) at t = 1", xlabel="k", ylim=(1e-4, 30))
    for axes in plots:
        axes.legend()
    pictures.savefig(out / "orszag-tang-fields.png", dpi=65)
    curves.savefig(out / "orszag-tang-curves.png", dpi=75)


def look_for_falling_energy(map_grid: int) -> None:
    """The paper's scheme with each thing varied that the paper leaves open."""
    variants = {
        "as published": ("orszag-tang", {}),
        "smooth filter": ("orszag-tang", {"filter": "smooth"}),
        "source cut-off from the sample grid": ("orszag-tang", {"source_cutoff": 0.2}),
        "printed initial data": ("orszag-tang-printed", {}),
    }
    rows, times = [], (1, 2, 3, 4)
    for name, (case, options) in variants.items():
        simulation = cmm.load_case(case).simulation(preset="paper", map_grid=map_grid, **options)
        first, cells = _energies(simulation), []
        for time in times:
            try:
                cells.append(
                    " / ".join(f"{e:.3g}" for e in _energies(simulation.run(time)) / first)
                )
            except cmm.RunError:
                cells += ["blew up"] * (len(times) - len(cells))
                break
        rows.append([name, *cells])
    title = f"E/E₀ on a {map_grid} map: unfiltered / of the filtered u and B that the scheme uses"
    show(title, ["", *(f"t = {time}" for time in times)], rows)


def _energies(simulation: cmm.Simulation) -> np.ndarray:
    grid, operators = simulation.grid(), simulation._operators
    fourier, shape = Fourier(grid), simulation.numerics.filter
    fields = {"vorticity": simulation.sample("vorticity"), "a": simulation.sample("potential")}
    kinetic = fourier.inverse_k2 * fourier.power(fourier.forward(fields["vorticity"])) / 2
    magnetic = fourier.k**2 * fourier.power(fourier.forward(fields["a"])) / 2
    filtered = kinetic * fourier.filter(shape, operators.velocity_cutoff) ** 2
    filtered += magnetic * fourier.filter(shape, operators.source_cutoff) ** 2
    return np.array([simulation.diagnostics()["total_energy"], fourier.total(filtered)])


def _measure(simulation: cmm.Simulation) -> dict[str, float]:
    fields, fourier = simulation._measure(None)
    row = simulation.model.diagnostics(fields, fourier)
    # B from the potential: the first shell of a pointwise B is swamped by sampling noise.
    magnetic = fourier.k**2 * fourier.power(fourier.forward(fields["potential"])) / 2
    first = [fourier.shells(e)[1][1] for e in (fourier.energy(fields["velocity"]), magnetic)]
    row |= {"kinetic_shell": first[0], "magnetic_shell": first[1]}
    return row | {"time": simulation.time, "submaps": simulation.submaps}


def _plot(plots: np.ndarray, preset: str, columns: dict[str, np.ndarray]) -> None:
    time, kinetic, magnetic = (columns[k] for k in ("time", "kinetic_energy", "magnetic_energy"))
    first_kinetic, first_magnetic = columns["kinetic_shell"], columns["magnetic_shell"]
    groups = {
        "energies": {"kinetic": kinetic, "magnetic": magnetic},
        "energies in the first shell": {"kinetic": first_kinetic, "magnetic": first_magnetic},
        "kinetic / magnetic": {
            "all": kinetic / magnetic,
            "first shell": first_kinetic / first_magnetic,
        },
        **{
            name.replace("_", " "): {"": columns[name]}
            for name in ("total_energy", "cross_helicity", "squared_potential", "submaps")
        },
    }
    for axes, (title, lines) in zip(plots[1:], groups.items(), strict=True):
        for name, values in lines.items():
            axes.plot(time, values, label=f"{preset} {name}")
        logarithmic = title in ("energies", "kinetic / magnetic", "total energy")
        axes.set(title=title, xlabel="t", yscale="log" if logarithmic else "linear")
