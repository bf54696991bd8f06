"""Walls with no slip, against exact flows, published figures and Dedalus.

The race needs Dedalus: in this Python, or in the one that the variable `PEERS_PYTHON` names.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.special

import taichi_cmm as cmm

from . import common
from .common import Array, show
from .rivals.legendre import Legendre

CHANNEL: dict[str, Any] = {"walls": "y", "no_slip": "y"}
ONSET, WAVENUMBER, PRANDTL = 1707.76, 3.117, 0.71
NUSSELT = {3000: 1.660177, 5000: 2.110260, 10_000: 2.652502}  # by Ra, from Dedalus 3
PEAK, PEAK_TIME = 933.6, 0.3711  # of the dipole's enstrophy, from Clercx and Bruneau (2006)
DEPTHS = np.linspace(0, 1, 201)
# A flow with no symmetry, under a lid that slides
SIZE, VISCOSITY, LID, FORCE, END = (2 * math.pi, 2.0), 0.005, 0.4, 0.1, 3.0
PLACES = np.arange(97)[:, None] * SIZE[0] / 97, np.linspace(0, SIZE[1], 301)


def parallel_flows() -> dict[str, tuple[cmm.Model, float, Array]]:
    """Each starts from rest. With a time, and the exact profile then."""
    y, n = DEPTHS, np.arange(1, 400)[:, None]
    fading = np.sin(n * np.pi * y) * np.exp(-((n * np.pi) ** 2) * 0.1)
    box: dict[str, Any] = {"size": (2, 1), **CHANNEL}
    return {
        "Couette": (
            cmm.Euler(**box, viscosity=1, wall_velocity=[(0, 0), (1, 0)]),
            0.1,
            y + (2 * (-1.0) ** n / (n * np.pi) * fading).sum(0),
        ),
        "Poiseuille": (
            cmm.Euler(**box, viscosity=1, acceleration=(8, 0)),
            0.1,
            4 * y * (1 - y) - (32 * (n % 2) / (n * np.pi) ** 3 * fading).sum(0),
        ),
        "Stokes' first problem": (
            cmm.Euler(**box, viscosity=0.01, wall_velocity=[(1, 0), (0, 0)]),
            0.25,
            scipy.special.erfc(y / 0.1),
        ),
    }


def profile_error(model: cmm.Model, t: float, exact: Array, **options: Any) -> float:
    found = cmm.Simulation(model, **options).run(t).evaluate("velocity_x", 0.3, DEPTHS)
    return float(np.abs(found - exact).max() / exact.max())


def exact_flows() -> None:
    rows = [[name, f"{profile_error(*case):.0e}"] for name, case in parallel_flows().items()]
    show("The largest error of the velocity", ["flow", "error"], rows)


def layer(rayleigh: float, seed: float, dimension: int = 2) -> cmm.Boussinesq:
    """In units of its depth and of the time that heat needs to cross it. In a volume, its rolls lie
    along neither axis."""
    up, along = ("y", {"x": 1.0}) if dimension == 2 else ("z", {"x": 0.8, "y": 0.6})
    phase = " + ".join(f"{WAVENUMBER * share!r}*{axis}" for axis, share in along.items())
    return cmm.Boussinesq(
        size=(*(2 * math.pi / (WAVENUMBER * share) for share in along.values()), 1),
        walls=up,
        no_slip=up,
        buoyancy=f"{seed * rayleigh} * sin(pi*{up}) * cos({phase} + 1)",
        stratification=-PRANDTL * rayleigh,
        viscosity=PRANDTL,
        diffusivity=1,
    )


def onset(dimension: int = 2, **options: Any) -> float:
    """Where the growth rate, which is measured to either side, passes through zero."""
    rayleighs, rates = (1700, 1716), []
    for rayleigh in rayleighs:
        simulation = cmm.Simulation(layer(rayleigh, 1e-5, dimension), **options)
        early, late = (simulation.run(t).diagnostics()["kinetic_energy"] for t in (0.3, 0.4))
        rates.append(math.log(late / early))
    return rayleighs[0] - rates[0] * (rayleighs[1] - rayleighs[0]) / (rates[1] - rates[0])


def nusselt(rayleigh: float, **options: Any) -> float:
    simulation = cmm.Simulation(layer(rayleigh, 0.1), **options)
    return simulation.run(2500 / (rayleigh - 1000) + 0.4).diagnostics()["nusselt"]


def _row(name: str, published: float, found: float) -> list[str]:
    return [name, f"{published:.7g}", f"{found:.7g}", f"{found / published - 1:+.4%}"]


def convection() -> None:
    rows = [_row("onset", ONSET, onset()), _row("onset in a volume", ONSET, onset(3))]
    rows += [_row(f"Nu at Ra = {ra}", published, nusselt(ra)) for ra, published in NUSSELT.items()]
    show("Convection between rigid plates", ["", "published", "measured", "error"], rows)


def dipole_peak(**options: Any) -> tuple[float, float]:
    """Of ½∫ω², and its time."""
    simulation, times = cmm.load_case("dipole").simulation(**options), np.linspace(0.36, 0.384, 7)
    values = [4 * simulation.run(t).diagnostics()["enstrophy"] for t in times]
    curve, fine = np.polynomial.Polynomial.fit(times, values, 3), np.linspace(0.36, 0.384, 2401)
    return float(curve(fine).max()), float(fine[curve(fine).argmax()])


def dipole() -> None:
    peak, when = dipole_peak()
    rows = [_row("peak of the enstrophy", PEAK, peak), _row("its time", PEAK_TIME, when)]
    show("A dipole that hits a wall", ["", "published", "measured", "error"], rows)


def eddies(x: Array, y: Array) -> Array:
    waves = 0.5 * np.cos(x + 0.4) + 0.3 * (y - 0.7) * np.sin(2 * x + 1)
    return LID * y**2 / 4 + (y * (2 - y)) ** 2 * waves


def sliding_lid(kind: type[cmm.Euler] = cmm.Euler, **more: Any) -> cmm.Euler:
    given = {"stream_function": eddies, "viscosity": VISCOSITY, "acceleration": (FORCE, 0)}
    return kind(size=SIZE, **CHANNEL, wall_velocity=[(0, 0), (LID, 0)], **given | more)


def lid_series(modes: tuple[int, int], fields: Any = (), **more: Any) -> Legendre:
    given = {"diffusivity": VISCOSITY, "force": FORCE, "no_slip": True} | more
    return Legendre(SIZE, modes, {"stream_function": eddies, **dict(fields)}, **given)


def of_dedalus(modes: tuple[int, int], steps: int) -> tuple[float, Array]:
    """The seconds of its steps, and the vorticity at `PLACES`."""
    chebyshev, x, y = np.polynomial.chebyshev, np.arange(8) * SIZE[0] / 8, np.linspace(-1, 1, 9)
    lines = np.fft.rfft(eddies(x[:, None], (y + 1) * SIZE[1] / 2), axis=0, norm="forward")
    lines[1:] *= 2
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "given.npz"), psi=chebyshev.chebfit(y, lines.T, 8).T)
        physics = VISCOSITY, LID, FORCE, END
        given = {"modes": modes, "steps": steps, "size": SIZE, "physics": physics, "folder": folder}
        script = Path(__file__).parent / "rivals" / "dedalus_channel.py"
        command = [os.environ.get("PEERS_PYTHON", sys.executable), script, json.dumps(given)]
        subprocess.run(
            command, env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True, capture_output=True
        )
        found = dict(np.load(Path(folder, "found.npz")))
    lines = np.fft.rfft(found["vorticity"], axis=0, norm="forward")[:-1]
    lines[1:] *= 2
    series = chebyshev.chebfit(2 * found["y"] / SIZE[1] - 1, lines.T, modes[1] - 1)
    waves = np.exp(2j * np.pi / SIZE[0] * PLACES[0] * np.arange(len(lines)))
    return float(found["seconds"]), (
        waves @ chebyshev.chebval(2 * PLACES[1] / SIZE[1] - 1, series)
    ).real


def of_ours(cells: tuple[int, int] | None, **options: Any) -> tuple[float, Array]:
    for end in (0.01, END):  # the first loads the kernels
        simulation = cmm.Simulation(sliding_lid(), arch="cpu", map_grid=cells, **options)
        started = time.perf_counter()
        simulation.run(end)
    return time.perf_counter() - started, simulation.evaluate("vorticity", *PLACES)


def race() -> None:
    """Dedalus takes the longest steps that do not double its error."""
    exact = of_dedalus((224, 72), 1500)[1]
    runs = {"default settings": of_ours(None)}
    for cells in ((128, 48), (160, 56), (192, 64), (256, 96)):
        runs[f"ours on {cells}"] = of_ours(cells, keep_maps=False, tolerance=0.01)
    for modes in ((48, 24), (56, 28), (64, 32), (96, 36)):
        counts = [round(modes[0] * 2 * 1.12**n) for n in range(7)]
        tries = [of_dedalus(modes, steps) for steps in counts]
        errors = np.array([common.relative_error(found, exact) for _, found in tries])
        best = int(np.argmax(errors < 2 * errors[-1]))
        runs[f"Dedalus on {modes}, {counts[best]} steps"] = tries[best]
    rows = [
        [
            name,
            f"{seconds:.2f}",
            *(
                f"{common.relative_error(found[:, at], exact[:, at]):.1e}"
                for at in (slice(None), [0, -1])
            ),
        ]
        for name, (seconds, found) in runs.items()
    ]
    show(
        "A sliding lid and a mean force", ["", "seconds", "vorticity's error", "on the walls"], rows
    )


if __name__ == "__main__":
    common.run_studies(__doc__, (exact_flows, convection, dipole, race))
