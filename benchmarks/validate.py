"""Reproduces the paper's numerical results, and checks the solver against a spectral one.

Tables go to standard output and figures to --out. `--size paper` uses the paper's grids.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import taichi_cmm as cmm
from taichi_cmm.maps.walk import Walk
from taichi_cmm.spectral.fourier import Fourier

from . import common, reference_run
from .common import show
from .convergence import orszag_tang_fields, remap_at, self_errors, swirl_error
from .oracle import Oracle


def swirl_fields(out: Path, full: bool) -> None:
    case = cmm.load_case("swirl")
    simulation = case.simulation(map_grid=256 if full else 64, remap="off")
    grid, figure = simulation.grid(256), Figure(figsize=(17, 14), layout="constrained")
    fourier, source = Fourier(grid), case.model.carried["theta"].source
    for row, time in zip(figure.subplots(4, 4), (0.4, 1, 1.6, 2), strict=True):
        if time > 0.4:
            remap_at(simulation, time - 0.3)
        simulation.run(time)
        walk = Walk(simulation.backend, 1, grid.points)
        walk.start_on_grid(grid, range(256))
        walk.cross(simulation.state.stacks[0].head, [1.0])
        submap = walk.positions()[0].reshape(grid.shape) - grid.mesh()[0]
        panels = {
            "solution θ": simulation.sample("theta", 256),
            "sub-integral F": walk.sums(0).reshape(grid.shape),
            "source f": source(*grid.mesh(), time),
        }
        for axes, (name, values) in zip(row, panels.items(), strict=False):
            common.draw(axes, f"{name}, t = {time:g}", values, grid)
        for name, values in (panels | {"submap": submap}).items():
            k, power = fourier.shells(fourier.power(fourier.forward(values)))
            row[3].semilogy(k, power + 1e-40, label=name)
        row[3].set(xlabel="k", ylim=(1e-24, 10), title=f"spectra; submaps: {simulation.submaps}")
        row[3].legend()
    figure.savefig(out / "swirl.png", dpi=70)


def swirl(out: Path, full: bool) -> None:
    grids, steps = ((64, 128, 256, 512), (64, 128, 256, 512)) if full else ((32, 64), (32, 64, 128))
    variants = {
        "Hermite (the paper)": lambda n: {"interpolation": "hermite", "corrector": False},
        "default": lambda n: {},
        "default, 8 submaps": lambda n: {"submaps": 8},
        "default, source grid 3N/2": lambda n: {"source_grid": 3 * n // 2},
    }
    in_space = {
        name: [swirl_error(n, 1 / steps[-1], **options(n)) for n in grids]
        for name, options in variants.items()
    }
    _show_orders(f"Swirl in space, Δt = 1/{steps[-1]}", [f"N = {n}" for n in grids], in_space)
    # The default is not extrapolated, and its error in space would hide that of such short steps.
    for name, cells, counts in (
        ("Hermite (the paper)", 512, steps),
        ("default, 8 submaps", 256, (8, 16, 32)),
    ):
        errors = [swirl_error(cells, 1 / n, **variants[name](cells)) for n in counts]
        _show_orders("Swirl in time", [f"Δt = 1/{n}" for n in counts], {f"{name}, {cells}": errors})


def convergence(out: Path, full: bool) -> None:
    finest, steps = (1024, 2048) if full else (128, 1024)
    grids = [n for n in (32, 64, 128, 256, 512) if n < finest]
    counts = [n for n in (64, 128, 256, 512, 1024) if n < steps]
    for preset in ("paper", "standard"):

        def fields(n: int, count: int, preset: str = preset) -> list[common.Array]:
            return orszag_tang_fields(preset, n, 1 / count, cutoff=11, sample_grid=finest)

        reference = fields(finest, steps)
        for kind, labels, runs in (
            ("space", [f"N = {n}" for n in grids], [fields(n, steps) for n in grids]),
            ("time", [f"Δt = 1/{n}" for n in counts], [fields(finest, n) for n in counts]),
        ):
            errors = dict(zip("XωB", self_errors(reference, runs).T, strict=True))
            _show_orders(f"Orszag-Tang in {kind}, preset {preset}", labels, errors)


def reference(out: Path, full: bool) -> None:
    reference_run.compare(out, paper_grid=512 if full else 192, default_grid=256 if full else 192)


def independent(out: Path, full: bool) -> None:
    simulation = cmm.Simulation(cmm.MHD(**common.ASYMMETRIC), "standard" if full else "quick")
    solver, rows = Oracle.of(768 if full else 384, **common.ASYMMETRIC), []
    names = ("potential", "vorticity", "current")
    for time in (0.25, 0.5):
        pair = simulation.run(time), solver.run(time)
        rows.append(
            [time, *(common.relative_error(*(s.sample(k, 512) for s in pair)) for k in names)]
        )
    show("Asymmetric data against the spectral solver: relative L² errors", ["t", *names], rows)

    n = 128 if full else 64
    solver = Oracle.of(3 * n // 2, **common.ORSZAG_TANG).run(4.0)
    simulation = cmm.Simulation(cmm.MHD(**common.ORSZAG_TANG), map_grid=n).run(4.0)
    figure, grid = Figure(figsize=(16, 4.6), layout="constrained"), simulation.grid(512)
    *pictures, spectra = figure.subplots(1, 3)
    shells, rows = simulation.spectra(512), []
    for axes, name, method, (k, energy) in zip(
        pictures,
        ("spectral", "map method"),
        (solver, simulation),
        (solver.shells(), (shells["k"], shells["kinetic"] + shells["magnetic"])),
        strict=True,
    ):
        common.draw(axes, f"{name}: a at t = 4", method.sample("potential", 512), grid, True)
        spectra.loglog(k[1:], energy[1:], label=name)
        tail = k >= k[-1] / 2
        rows.append(
            [name, int(k[-1]), float(np.polyfit(np.log(k[tail]), np.log(energy[tail]), 1)[0])]
        )
    spectra.set(xlabel="k", ylabel="energy in the shell")
    spectra.legend()
    figure.savefig(out / "thermalisation.png", dpi=80)
    show(
        "The last octave of the spectrum at t = 4 (equipartition: +1)",
        ["", "last k", "slope"],
        rows,
    )


def _show_orders(title: str, labels: list[str], errors: dict) -> None:
    rows = []
    for name, values in errors.items():
        later = (
            f"{e:.1e} ({p:.1f})" for e, p in zip(values[1:], common.orders(values), strict=True)
        )
        rows.append([name, f"{values[0]:.1e}", *later])
    show(f"{title}: L∞ error (order)", ["", *labels], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=("quick", "paper"), default="quick")
    parser.add_argument("--out", type=Path, default=Path("runs/validation"))
    studies = (swirl_fields, swirl, convergence, reference, independent)
    flags, chosen = common.choose_studies(parser, studies)
    flags.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", cmm.ResolutionWarning)
    for study in chosen:
        study(flags.out, flags.size == "paper")


if __name__ == "__main__":
    main()
