"""Walls, buoyancy and rotation against published figures, exact waves and a Legendre series."""

import functools
import math
from typing import Any

import numpy as np

import taichi_cmm as cmm

from . import common
from .common import Array, show
from .rivals.legendre import Legendre

ONSET = 27 * math.pi**4 / 4
NUSSELT = {2: 2.14236, 4: 3.04018, 6: 3.55352, 10: 4.24353}  # by Ra over its onset, at Pr = 6.8
TEARING = {1e-2: 0.020167, 1e-3: 0.007594}  # by η
FRONT_SPEED = 0.477
CHANNEL = (2 * math.pi, 2.0)
POINTS = 20_000  # scattered, so that they are as near the walls as any


def layer(rayleigh: float, seed: float) -> cmm.Boussinesq:
    """In units of its depth and of the time that heat needs to cross it."""
    return cmm.Boussinesq(
        size=(2 * math.sqrt(2), 1),
        walls="y",
        buoyancy=f"{seed * rayleigh} * sin(pi*y) * cos(pi*x/sqrt(2) + 1)",
        stratification=-6.8 * rayleigh,
        viscosity=6.8,
        diffusivity=1,
    )


def onset(**options: Any) -> float:
    """Where the growth rate, which is measured to either side, passes through zero."""
    rayleighs, rates = (650, 665), []
    for rayleigh in rayleighs:
        simulation = cmm.Simulation(layer(rayleigh, 1e-4), **options)
        early, late = (simulation.run(t).diagnostics()["kinetic_energy"] for t in (0.15, 0.3))
        rates.append(math.log(late / early))
    return float(np.interp(0, rates, rayleighs))


def convection() -> None:
    rows = [["onset", f"{ONSET:.2f}", f"{(found := onset()):.2f}", f"{found / ONSET - 1:+.3%}"]]
    for factor, published in NUSSELT.items():
        found = cmm.Simulation(layer(factor * ONSET, 1)).run(1).diagnostics()["nusselt"]
        error = f"{found / published - 1:+.3%}"
        rows.append([f"Nu at {factor} times that", f"{published:.5f}", f"{found:.5f}", error])
    show("Rayleigh-Bénard", ["", "published", "measured", "error"], rows)


def tearing_rate(eta: float, start: float, end: float, **options: Any) -> float:
    model = cmm.MHD(
        size=("4*pi", 10),
        origin=(0, -5),
        walls="y",
        potential="log(cosh(y)) + 1e-5 * cos(x/2) * cos(pi*y/10) / cosh(y/2)",
        potential_forcing=f"-{eta} / cosh(y)^2",
        viscosity=eta,
        resistivity=eta,
    )
    simulation = cmm.Simulation(model, **options)
    early, late = (
        np.ptp(simulation.run(t).evaluate("potential", [0, 2 * math.pi], 0)) for t in (start, end)
    )
    return math.log(late / early) / (end - start)


def tearing() -> None:
    rates = {eta: tearing_rate(eta, 100, 120) for eta in TEARING}
    rows = [[e, TEARING[e], f"{r:.6f}", f"{r / TEARING[e] - 1:+.2%}"] for e, r in rates.items()]
    show("Harris sheet", ["η", "published", "measured", "error"], rows)


def front_speed(**options: Any) -> float:
    """Of the heavy fluid along the floor, from t = 3 to 6."""
    simulation, x = cmm.load_case("lock-exchange").simulation(**options), np.linspace(0, 4, 4001)
    early, late = (x[simulation.run(t).evaluate("buoyancy", x, 0) < 0].max() for t in (3, 6))
    return float(late - early) / 3


def lock_exchange() -> None:
    found = front_speed()
    row = [FRONT_SPEED, f"{found:.4f}", f"{found / FRONT_SPEED - 1:+.1%}"]
    show("Lock exchange: the front's speed", ["published", "measured", "error"], [row])


def wave_cases() -> dict[str, tuple[cmm.Model, str, float]]:
    """Single waves that run along x as cos(x - ωt), with a field that shows them, and ω."""
    f, n2, m = 1.5, 4.0, math.pi / 2
    omega = math.sqrt((n2 + f**2 * m**2) / (1 + m**2))
    wave = [
        f"{-1e-3 * m} * sin(x) * cos({m}*z)",
        f"{1e-3 * m * f / omega} * cos(x) * cos({m}*z)",
        f"1e-3 * cos(x) * sin({m}*z)",
    ]
    box: dict[str, Any] = {"size": ("2*pi", 2, 2), "walls": "z", "rotation": (0, 0, f / 2)}
    lifted = f"{1e-3 * n2 / omega} * sin(x) * sin({m}*z)"
    channel: dict[str, Any] = {"size": CHANNEL, "walls": "y"}
    return {
        "Rossby": (cmm.Euler(vorticity="0.1*cos(x + 2*y)", beta=3), "vorticity", -3 / 5),
        "Rossby, in a channel": (
            cmm.Euler(**channel, vorticity="0.1*cos(x)*sin(pi*y/2)", beta=3),
            "vorticity",
            -3 / (1 + m**2),
        ),
        "inertia-gravity": (
            cmm.Boussinesq(**box, velocity=wave, buoyancy=lifted, stratification=n2),
            "buoyancy",
            omega,
        ),
    }


def wave_frequency(model: cmm.Model, field: str, omega: float, **options: Any) -> float:
    """From its phase after a period."""
    simulation, period = cmm.Simulation(model, **options), 2 * math.pi / abs(omega)
    line = np.arange(16) * math.pi / 8, *[0.7] * (model.dimension - 1)
    first, last = (np.fft.rfft(simulation.run(t).evaluate(field, *line))[1] for t in (0, period))
    return omega - float(np.angle(last / first)) / period


def waves() -> None:
    rows = [
        [name, f"{case[2]:.5f}", f"{wave_frequency(*case) / case[2] - 1:+.4%}"]
        for name, case in wave_cases().items()
    ]
    show("Frequencies", ["", "exact", "error"], rows)


def swirl(x: Array, y: Array) -> Array:
    s = np.pi * y / 2
    return 3 * np.cos(x + 0.4) * np.sin(s) + 2 * np.sin(2 * x + 1) * np.sin(2 * s) + np.sin(3 * s)


def flux(x: Array, y: Array) -> Array:
    s = np.pi * y / 2
    return 0.4 * np.cos(x + 2) * np.sin(2 * s) + 0.3 * np.cos(2 * x + 0.3) * np.sin(s)


def shear(x: Array, y: Array) -> Array:
    return 1 + y + np.cos(x + y)


def heat(x: Array, y: Array) -> Array:
    return np.cos(x + 0.5) * (1 + np.cos(np.pi * y / 2)) / 2


def channel_cases() -> dict[str, tuple[cmm.Model, dict[str, Any]]]:
    """Each with the series' keywords. Only the first has a smooth mirror image."""
    channel: dict[str, Any] = {"size": CHANNEL, "walls": "y"}
    fields: dict[str, Any] = {"vorticity": swirl, "potential": flux}
    means: dict[str, Any] = {"mean_flow": (0.3, 0), "mean_field": (0.5, 0)}
    insulated: dict[str, Any] = {"buoyancy_walls": "insulating", "stratification": 0.5}
    return {
        "resistive MHD": (
            cmm.MHD(**channel, **fields, **means, viscosity=0.01, resistivity=0.01),
            {"fields": fields, "diffusivity": 0.01, "mean_flow": 0.3, "mean_field": 0.5},
        ),
        "vorticity on a wall": (
            cmm.Euler(**channel, vorticity=shear),
            {"fields": {"vorticity": shear}},
        ),
        "insulating floor": (
            cmm.Boussinesq(**channel, **insulated, buoyancy=heat, viscosity=0.01, diffusivity=0.01),
            {"fields": {"buoyancy": heat}, "diffusivity": 0.01, "stratification": 0.5},
        ),
    }


def error_against(series: Legendre, simulation: cmm.Simulation, field: str) -> float:
    x, y = np.arange(41) * CHANNEL[0] / 41, np.linspace(0, CHANNEL[1], 301)
    found = simulation.run(series.time).evaluate(field, x[:, None], y)
    return common.relative_error(found, series.evaluate(field, x, y))


def channel() -> None:
    model, given = channel_cases()["resistive MHD"]
    series, simulation = Legendre(CHANNEL, (64, 56), **given), cmm.Simulation(model)
    series.run(1, 2.5e-4)
    names = "velocity", "vorticity", "current"
    errors = [f"{error_against(series, simulation, name):.1e}" for name in names]
    show("Resistive MHD in a channel, at t = 1", names, [errors])


def basin(amplitude: float = 1e-8) -> tuple[cmm.Model, float]:
    """The gravest Rossby mode of a unit square, and its period."""
    k, beta = math.pi * math.sqrt(2), 10
    psi = f"{amplitude} * cos({k}*x) * sin(pi*x) * sin(pi*y)"
    model = cmm.Euler(size=(1, 1), walls="xy", stream_function=psi, beta=beta)
    return model, 4 * math.pi * k / beta


def basin_energy() -> None:
    rows = []
    for amplitude, cells in ((1e-4, 32), (0.05, 32), (0.05, None)):
        model, period = basin(amplitude)
        energy = cmm.Simulation(model, map_grid=cells).run(11 * period).history["kinetic_energy"]
        rows.append([amplitude, cells or "default", f"{np.abs(energy / energy[0] - 1).max():.3%}"])
    header = ["amplitude", "cells", "drift of the energy"]
    show("A basin's Rossby mode, for eleven periods", header, rows)


def basin_mode(**options: Any) -> float:
    """The relative error after a period."""
    model, period = basin()
    simulation, points = cmm.Simulation(model, **options), model.domain.scattered(POINTS)
    first, last = (simulation.run(t).evaluate("velocity", *points) for t in (0, period))
    return common.relative_error(last, first)


def tilted_wave(**options: Any) -> float:
    """Likewise, of an inertial wave between a floor and a lid, whose rotation is tilted."""
    fy, fz, k, m = 1.0, 1.2, 1.0, math.pi / 2
    # w = sin(m z) exp(i (k y + δ z - ω t)) solves (f·∇)² w = ω² Δw.
    total = fy**2 * k**2 + fz**2 * k**2 + 2 * fz**2 * m**2
    omega = math.sqrt(min(np.roots([k**2 + m**2, -total, fz**4 * m**2])))
    delta = -k * fy * fz / (fz**2 - omega**2)

    def velocity(x: Array, y: Array, z: Array, t: float = 0) -> list[Array]:
        phase = 1e-8 * np.exp(1j * (k * y + delta * z - omega * t))
        w = np.sin(m * z) * phase
        v = 1j / k * (m * np.cos(m * z) + 1j * delta * np.sin(m * z)) * phase
        return [(1j * (fz * v - fy * w) / omega).real, v.real, w.real]

    box: dict[str, Any] = {"size": (1, "2*pi", 2), "walls": "z"}
    model = cmm.Euler(**box, velocity=velocity, rotation=(0, fy / 2, fz / 2))
    simulation, points = cmm.Simulation(model, **options).run(3), model.domain.scattered(POINTS)
    exact = np.array(velocity(*points, t=3))
    return common.relative_error(simulation.evaluate("velocity", *points), exact)


def orders() -> None:
    """The velocity's error, where the mirror image is not smooth."""
    counts, tight = (16, 32, 64), {"tolerance": 1e-7}
    errors = {
        "β with side walls": [basin_mode(map_grid=n, **tight) for n in counts],
        "tilted rotation": [tilted_wave(map_grid=(8, n, n), **tight) for n in counts],
    }
    for name, (model, given) in list(channel_cases().items())[1:]:
        series = Legendre(CHANNEL, (32, 44), **given).run(1, 5e-4)
        runs = (cmm.Simulation(model, map_grid=(2 * n, n), **tight) for n in counts)
        errors[name] = [error_against(series, run, "velocity") for run in runs]
    rows = [
        [name, *(f"{e:.1e}" for e in found), f"{math.log2(found[0] / found[-1]) / 2:.1f}"]
        for name, found in errors.items()
    ]
    show("Errors of the velocity", ["cells between the walls", *counts, "order"], rows)


def stepping(problem: str, walls: str | None) -> cmm.Simulation:
    """The same data suit a periodic box and one with walls."""
    if problem == "viscous volume":
        swirls = "sin(x)*cos(y)*cos(z)", "-cos(x)*sin(y)*cos(z)", 0
        volume = cmm.Euler(size=common.CUBE, walls=walls, velocity=swirls, viscosity=0.02)
        return cmm.Simulation(volume, arch="cpu", map_grid=64, dt=0.04)
    losses = 0.01 * (problem == "resistive plane")
    plane = cmm.MHD(
        walls=walls,
        stream_function="2*sin(x)*sin(y) + sin(2*x)*sin(y) + 0.7*sin(x)*sin(3*y)",
        potential="sin(x)*sin(2*y) + 1.3*sin(2*x)*sin(y)",
        viscosity=losses,
        resistivity=losses,
    )
    return cmm.Simulation(plane, arch="cpu", map_grid=256, dt=2e-3)


def memory(problem: str, walls: str | None) -> dict[str, float]:
    stepping(problem, walls).run(0.2)
    return {"gigabytes": common.peak_gigabytes()}


def cost() -> None:
    """The runs take turns, so that the machine's load weighs on all alike."""
    rows = []
    for problem in ("ideal plane", "resistive plane", "viscous volume"):
        axes, burst = ("xyz", 0.08) if "volume" in problem else ("xy", 0.024)
        choices = None, axes[-1], axes
        runs, seconds = [stepping(problem, walls).run(2 * burst) for walls in choices], np.zeros(3)
        for turn in range(3, 11):
            seconds += [common.timed(functools.partial(run.run, turn * burst))[0] for run in runs]
        peaks = [common.child(memory, 2, problem=problem, walls=w)["gigabytes"] for w in choices]
        rows.append([problem, *(f"{of[n] / of[0]:.2f}" for n in (1, 2) for of in (seconds, peaks))])
    header = ["", "one axis: time", "memory", "all axes: time", "memory"]
    show("Walls ÷ a periodic box with the same cells", header, rows)


if __name__ == "__main__":
    studies = waves, channel, orders, basin_energy, convection, lock_exchange, tearing, cost
    common.run_studies(__doc__, studies)
