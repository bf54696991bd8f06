"""Dissipative runs against theory and the spectral solver. The dye needs the extra `rival`."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import taichi_cmm as cmm

from . import common
from .common import relative_error, show, timed

STIRRING = {"viscosity": 0.1, "diffusivity": 1e-4, "t_end": 5.0}  # a Schmidt number of 1000
ENERGIES = {0.5: 3.775125, 1: 3.287429, 2: 2.475808}  # of Orszag-Tang with ν = η = 0.025


def tearing_rate(eta: float, k: float = 0.5, modes: int = 200) -> float:
    """The largest eigenvalue of the equations linearised about a = cos x, with ν = η."""
    m = np.arange(-modes, modes + 1)
    k2 = np.diag(m**2 + k**2)
    along_field = 1j * k * (np.eye(len(m), k=-1) - np.eye(len(m), k=1)) / 2j  # sin x ∂y
    torque = np.linalg.solve(k2, along_field @ (k2 - np.eye(len(m))))
    return float(
        np.linalg.eigvals(np.block([[-eta * k2, torque], [along_field, -eta * k2]])).real.max()
    )


def measured_tearing_rate(eta: float, times: tuple[float, float], **options: object) -> float:
    model = cmm.load_case("tearing").model.replaced(
        potential="cos(x) + 1e-7*cos(y/2)",
        resistivity=eta,
        viscosity=eta,
        potential_forcing=f"{eta}*cos(x)",
    )
    simulation = cmm.Simulation(model, **options)
    sizes = [np.ptp(simulation.run(t).evaluate("potential", 0, [0, 2 * np.pi])) for t in times]
    return float(np.log(sizes[1] / sizes[0]) / (times[1] - times[0]))


def tearing(_: Path) -> None:
    rows = []
    for eta in (0.02, 0.005, 0.001):
        exact = tearing_rate(eta)
        measured = measured_tearing_rate(eta, (2.5 / exact, 3 / exact))
        rows.append(
            [round(1 / eta), f"{exact:.5f}", f"{measured:.5f}", f"{measured / exact - 1:+.2%}"]
        )
    show("Tearing at k = 1/2", ["Lundquist number", "eigenvalue", "measured", "error"], rows)


def orszag_tang(_: Path) -> None:
    """Its energies against a spectral solution's, and what single precision does to its current."""
    model = cmm.MHD(**common.ORSZAG_TANG, viscosity=0.025, resistivity=0.025)
    double, single = (cmm.Simulation(model, precision=name) for name in ("f64", "f32"))
    rows = []
    for time, expected in ENERGIES.items():
        row = double.run(time).diagnostics()
        errors = (
            row["total_energy"] / expected - 1,
            (row["total_energy"] + row["dissipated_energy"]) / 4 - 1,
            relative_error(single.run(time).sample("current"), double.sample("current")),
        )
        rows.append([time, *(f"{error:.1e}" for error in errors)])
    show("Orszag-Tang, ν = η = 0.025", ["t", "energy", "budget", "j in f32"], rows)


def reconnection(out: Path) -> None:
    """The rate is η j at the X-point, at its first peak."""
    etas, rates = np.array([0.04, 0.02, 0.01, 0.005, 0.0025]), []
    for eta in etas:
        simulation = cmm.Simulation(cmm.MHD(**common.ISLANDS, resistivity=eta, viscosity=eta))
        history = [0.0]
        while history[-1] > 0.97 * max(history) or simulation.time < 1:
            history.append(
                eta * abs(simulation.run(simulation.time + 0.05).evaluate("current", 0, 0))
            )
        rates.append(max(history))
    slopes = ["", *(f"{s:.2f}" for s in np.diff(np.log(rates)) / np.diff(np.log(etas)))]
    show(
        "Islands reconnect",
        ["η", "peak rate", "local exponent"],
        zip(etas, rates, slopes, strict=True),
    )
    _draw_rates(etas, rates, out)


def _draw_rates(etas: common.Array, rates: list[float], out: Path) -> None:
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="resistivity η", ylabel="peak reconnection rate")
    axes.loglog(etas, rates, "o-", label="measured")
    axes.loglog(etas, rates[-1] * np.sqrt(etas / etas[-1]), "--", label="Sweet–Parker, √η")
    axes.set_xticks(etas, [f"{eta:g}" for eta in etas])
    axes.set_xticks([], minor=True)
    axes.legend()
    figure.savefig(out / "reconnection.png", dpi=90)


def dye(_: Path) -> None:
    from .rivals.plane import TunedSpectral

    def initial(x: common.Array, y: common.Array) -> common.Array:
        return np.sin(x + 0.4) + np.cos(2 * y)

    nu, kappa, t_end = STIRRING.values()
    tracers = {"dye": {"initial": initial, "diffusivity": kappa}}
    model = cmm.Euler(
        vorticity=lambda x, y: 2 * common.four_modes(x, y), viscosity=nu, tracers=tracers
    )

    def spectral(n: int) -> TunedSpectral:
        coefficients = {"viscosity": nu, "resistivity": kappa}
        return TunedSpectral(
            n, lambda x, y: 2 * common.four_modes(x, y), initial, True, **coefficients
        )

    spectral(16).run(0.1)
    reference = (
        cmm.Simulation(model, map_grid=128, tracer_grid=1024, cfl=1.5)
        .run(t_end)
        .sample("dye", 1024)
    )
    solvers = {
        "taichi-cmm: 64 map, 512 tracer grid": (
            lambda: cmm.Simulation(model, map_grid=64, tracer_grid=512),
            "dye",
        ),
        "spectral, 512²": (lambda: spectral(512), "potential"),
    }
    rows = []
    for label, (make, name) in solvers.items():
        solver = make()
        seconds, _ = timed(lambda solver=solver: solver.run(t_end))
        rows.append(
            [label, relative_error(solver.sample(name, 1024), reference), solver.steps, seconds]
        )
    show("Dye at a Schmidt number of 1000", ["", "relative L² error", "steps", "seconds"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/dissipation"))
    flags, studies = common.choose_studies(parser, (orszag_tang, tearing, reconnection, dye))
    flags.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", cmm.ResolutionWarning)
    for study in studies:
        study(flags.out)


if __name__ == "__main__":
    main()
