"""The paper's long Orszag-Tang run, beside the default scheme's, and the readings of its scheme."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import taichi_cmm as cmm
from taichi_cmm.drawing import figures
from taichi_cmm.drawing.view import View

from .common import Array, measured, show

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
    row["filtered_energy"] = row["filtered_kinetic"] + row["filtered_magnetic"]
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
