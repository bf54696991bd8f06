"""How far energy and cross helicity drift in long runs, and why.

Everything is measured on unfiltered fields, on a grid over twice as fine as the sample grid and
out of step with every grid that the dynamics use.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import taichi_cmm as cmm
from taichi_cmm.grid import Grid
from taichi_cmm.models.catalogue import MAIN
from taichi_cmm.solver.sampling import sample
from taichi_cmm.spectral.biot_savart import moments, stress_curl
from taichi_cmm.spectral.fourier import Fourier

from . import common
from .common import Array, show

DATA = {"orszag-tang": common.ORSZAG_TANG, "asymmetric": common.ASYMMETRIC}
INVARIANTS = ("total_energy", "cross_helicity", "squared_potential")
CAUSES = ("filter", "below the sample grid", "aliasing", "cache")


def drift(flags: argparse.Namespace) -> None:
    run = flags.run and cmm.open_run(flags.run)
    simulation, rows = run.at(0) if run else _simulation(flags), []
    n, first = _fine_cells(simulation), simulation.diagnostics()
    for time in _times(flags):
        simulation = run.at(time) if run else simulation.run(time)
        fields, fourier = common.measured(simulation, n)
        now = simulation.model.diagnostics(fields, fourier)
        energy, helicity, potential = (now[name] / first[name] - 1 for name in INVARIANTS)
        spectra = simulation.model.energy_spectra(fields, fourier)
        beyond = fourier.total(sum(spectra.values()) * (fourier.k > simulation.cutoff))
        changes = f"{energy:+.2%}", f"{helicity:+.2%}", f"{potential:+.0e}"
        rows.append([time, *changes, f"{beyond / now['total_energy']:.1%}", simulation.submaps])
    header = ["t", "energy", "cross helicity", "½⟨a²⟩", "beyond the cut-off", "submaps"]
    label = flags.run.name if run else f"{flags.preset}-{flags.data}"
    show(f"Drifts: {label}, measured on {n}²", header, rows)

    figure = Figure(figsize=(16, 9), layout="constrained")
    *panels, last = figure.subplots(2, 3).ravel()
    views = (("potential", 1), ("current", 1), ("current", 4), ("current", 16), ("current", 64))
    for axes, (name, zoom) in zip(panels, views, strict=True):
        simulation.plot(name, width=2 * np.pi / zoom, ax=axes)
        axes.set_title(f"{name}, t = {simulation.time:g}, ×{zoom}")
    potential_spectrum = fourier.k**2 * fourier.power(fourier.forward(fields["potential"])) / 2
    for kind, per_mode in (spectra | {"magnetic, from a": potential_spectrum}).items():
        k, energy = fourier.shells(per_mode)
        last.loglog(k[1:], energy[1:], label=kind)
    last.axvline(simulation.cutoff, color="grey", ls=":", label="cut-off")
    last.set(xlabel="k", title="spectra")
    last.legend()
    flags.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(flags.out / f"late-{label}.png", dpi=80)


def budget(flags: argparse.Namespace) -> None:
    """Integrates each cause's rate. Halving the step gives time stepping; the rest is left over."""
    simulation = _simulation(flags, wave_cfl=1.0, grow=False)
    halved = _simulation(flags, cfl=simulation.numerics.cfl / 2, wave_cfl=0.5, grow=False)
    n, first = _fine_cells(simulation), _invariants(simulation, None)
    totals, rates, rows = np.zeros((len(CAUSES), 2)), _rates(simulation), []
    for time in _times(flags):
        for moment in np.linspace(simulation.time, time, 41)[1:]:
            interval, previous = moment - simulation.time, rates
            rates = _rates(simulation.run(moment))
            totals += interval * (rates + previous) / 2
        change = _invariants(simulation, n) - first
        stepping = (change - (_invariants(halved.run(time), n) - first)) * 8 / 7
        parts = np.array([change, *totals, stepping, change - totals.sum(0) - stepping]) / first
        for name, column in zip(("energy", "cross helicity"), parts.T, strict=True):
            rows.append([time, name, *(f"{part:+.2%}" for part in column)])
    header = ["t", "", "drift", *CAUSES, "time stepping", "interpolation and the rest"]
    show(f"Budget: {flags.data}, preset {flags.preset}", header, rows)


def _rates(simulation: cmm.Simulation) -> Array:
    """d/dt of (energy, cross helicity) for each cause, from ever more faithful stresses."""
    coarse, problem = simulation.grid(), simulation.evaluator.problem
    fine = Grid((_fine_cells(simulation),) * 2, coarse.size)
    band, full = (
        Fourier(fine, problem.operators(-1)[MAIN].band.kx.max()),
        Fourier(fine),
    )
    on_coarse = Fourier(coarse, band.kx.max())
    gain = band.filter(simulation.numerics.filter, problem.first.cutoffs)
    fields = simulation.evaluator.on_grid(["vorticity", "potential", "magnetic_field"], fine)
    psi = gain * band.inverse_k2 * band.forward(fields["vorticity"])
    potential = gain * band.forward(fields["potential"])

    def exchange(fourier: Fourier, xx: Array, xy: Array, yy: Array) -> Array:
        """What the filtered force of these moments of ∇a does to the two invariants."""
        weight = np.where(band.ky > 0, 2, 1) * stress_curl(fourier, xx, xy, yy).conj()
        return np.array([(weight * psi).real.sum(), (weight * potential).real.sum()])

    def of_field(fourier: Fourier, bx: Array, by: Array) -> Array:
        return exchange(fourier, *moments(bx, by))

    true = of_field(band, *fields["magnetic_field"])
    held = np.maximum(abs(full.kx), full.ky) < coarse.nyquist
    resolved = of_field(
        band, *(full.inverse(held * full.forward(b)) for b in fields["magnetic_field"])
    )
    sampled = of_field(on_coarse, *simulation.sample("magnetic_field"))
    used = exchange(on_coarse, *sample(problem, simulation.state).moments["potential"])

    # With the true stress the field gets exactly the work that the flow does. What remains is
    # the unfiltered flow's own advection by the filtered one, and the filtered force's torque.
    u, v = band.inverse(band.curl(psi))
    ux, uy = full.inverse(full.curl(full.inverse_k2 * full.forward(fields["vorticity"])))
    advection = full.mean(fields["vorticity"] * (ux * v - uy * u))
    unseen = resolved - true  # what a grid that ignored finer structure would get wrong
    return np.array([[advection, true[1]], unseen, sampled - true, used - sampled - unseen])


def _invariants(simulation: cmm.Simulation, n: int | None) -> Array:
    measured = simulation.diagnostics(n)
    return np.array([measured[name] for name in INVARIANTS[:2]])


def _simulation(flags: argparse.Namespace, **options: float) -> cmm.Simulation:
    return cmm.Simulation(cmm.MHD(**DATA[flags.data]), flags.preset, **options)


def _fine_cells(simulation: cmm.Solution) -> int:
    return simulation.numerics.sample_grid[0] * 35 // 16


def _times(flags: argparse.Namespace) -> range:
    return range(1, flags.t_end + 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", choices=("quick", "standard", "accurate"), default="quick")
    parser.add_argument("--data", choices=DATA, default="orszag-tang")
    parser.add_argument("--run", type=Path, help="for drift: a run with --snapshot-every 1")
    parser.add_argument("--t-end", type=int, default=4)
    parser.add_argument("--out", type=Path, default=Path("runs/conservation"))
    flags, studies = common.choose_studies(parser, (drift, budget))
    for study in studies:
        study(flags)


if __name__ == "__main__":
    main()
