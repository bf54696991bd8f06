"""Vlasov-Maxwell against linear theory and a split Fourier solver, which it also races."""

import math
import time
from typing import Any

import numpy as np

import taichi_cmm as cmm

from . import common
from .common import Array, relative_error, show
from .rivals.split_fourier import SplitFourier
from .rivals.split_maxwell import SplitMaxwell
from .vlasov import maxwellian, mode_history, strongest_root

# Weibel: the root of the dispersion relation, and an independent solver's peak of ½⟨Bz²⟩
RATE, PEAK, PEAK_TIME = 0.027837, 1.246e-4, 279
WEIBEL: dict[str, Any] = {
    "size": (2 * math.pi / 1.25, 0.5, 0.6),
    "distribution": lambda x, vx, vy: (
        np.exp(-(vx**2 + vy**2 / 12) / 0.02**2) / (math.pi * 0.02**2 * math.sqrt(12))
    ),
    "magnetic_field": lambda x: -1e-4 * np.cos(1.25 * x),
}
LATE, NODES = 300, (23, 101, 29)  # where f is compared: nodes that are none of any solver's


def lopsided(x: Array, vx: Array, vy: Array) -> Array:
    bulk = (1 + 0.1 * np.cos(x + 1)) * np.exp(-(vx**2) / 0.08 - (vy + 0.05) ** 2 / 0.18)
    beam = (1 + 0.3 * np.sin(2 * x)) * np.exp(-((vx - 0.3) ** 2 + (vy - 0.2) ** 2) / 0.06)
    return 2.2 * bulk + beam


LOPSIDED: dict[str, Any] = {
    "size": (2 * math.pi, 4.0, 4.0),
    "distribution": lopsided,
    "magnetic_field": lambda x: 0.2 + 0.05 * np.cos(x + 0.3) + 0.02 * np.sin(2 * x),
    "transverse_field": lambda x: 0.01 + 0.04 * np.sin(x - 1),
    "light_speed": 1.5,
}


def weibel_rate(simulation: cmm.Simulation) -> float:
    """While it is linear. The fit tells it from the two light waves that the seed also starts."""
    field = [simulation.run(t).evaluate("magnetic_field", 0, 0, 0) for t in range(70, 131, 2)]
    return strongest_root(np.array(field), 2, 3).imag


def weibel() -> None:
    simulation, times = cmm.load_case("weibel").simulation(), np.arange(240, 341, 2.0)
    rate = weibel_rate(simulation)
    energy = np.array([np.mean(simulation.run(t).sample("magnetic_field") ** 2) / 2 for t in times])
    top = int(energy.argmax())
    total = simulation.history["total_energy"]
    errors = rate / RATE - 1, energy[top] / PEAK - 1, times[top] / PEAK_TIME - 1
    row = [*(f"{e:+.2%}" for e in errors), f"{np.abs(total / total[0] - 1).max():.0e}"]
    show("Weibel", ["rate", "peak", "its time", "drift of the energy"], [row])
    print(f"It is resolved until t = {simulation.resolved_until}.")


def light_wave(speed: float, **options: Any) -> tuple[float, int]:
    """The error of a standing wave's phase, after two plasma periods or so, and the steps."""
    model = cmm.VlasovMaxwell(
        size=("2*pi", 0.16, 0.16),
        distribution="exp(-(vx^2 + vy^2) / 2e-4) / (2e-4*pi)",
        transverse_field="1e-3 * cos(x)",
        light_speed=speed,
    )
    simulation, omega = cmm.Simulation(model, **options).run(10), math.hypot(1, speed)
    ey, bz = (
        simulation.evaluate(*at, 0, 0)
        for at in (("transverse_field", 0), ("magnetic_field", math.pi / 2))
    )
    return float(np.angle((ey + 1j * omega * bz) * np.exp(-10j * omega))) / (
        10 * omega
    ), simulation.steps


def gyration(field: float, **options: Any) -> float:
    """The error of a uniform plasma's current along y, which swings at √(B² + ωp²)."""
    model = cmm.VlasovMaxwell(
        size=(1, 2, 2),
        distribution="exp(-(vx^2 + (vy - 0.1)^2) / 0.02) / (0.02*pi)",
        magnetic_field=field,
    )
    omega = math.hypot(1, field)
    simulation = cmm.Simulation(model, **options).run(2.5 * math.pi / omega)
    found = simulation.evaluate("transverse_field", 0, 0, 0), simulation.diagnostics()["momentum"]
    return relative_error(np.array(found), np.array([1, -field]) * 0.1 / omega)


def waves() -> None:
    rows = [[c, f"{error:+.1e}", steps] for c in (1, 10, 1000) for error, steps in [light_wave(c)]]
    show("A light wave", ["c", "error of the frequency", "steps"], rows)
    show("Gyration", ["Bz", "error"], [[b, f"{gyration(b):.1e}"] for b in (0.5, 3)])


def damping() -> None:
    """How far a Landau-damped wave falls before the error of a period reaches a tenth of it."""

    def along_x(x: Array, v: Array) -> Array:
        return (1 + 0.001 * np.cos(x / 2)) * maxwellian(v)

    model = cmm.VlasovMaxwell(
        size=(4 * np.pi, 16, 16), distribution=lambda x, vx, vy: along_x(x, vx) * maxwellian(vy)
    )
    rows = []
    for preset in ("quick", "standard"):
        simulation = cmm.Simulation(model, preset)
        rival = SplitFourier((32, 1024), (4 * np.pi, 16), along_x, 0.01)
        first = np.abs(np.fft.rfft(rival.electric_field())[1] / 16)
        for times in np.arange(1, 121.0).reshape(-1, 4):
            exact = np.array([np.fft.rfft(rival.run(t).electric_field())[1] / 16 for t in times])
            if relative_error(mode_history(simulation, times), exact) > 0.1:
                break
        rows.append([preset, times[-1], f"{np.abs(exact).max() / first:.0e}"])
    show("Landau damping", ["preset", "10% off at t", "E then, over the first"], rows)


def gaps(simulation: cmm.Simulation, rival: SplitMaxwell) -> list[float]:
    """Of f, Ex, Ey and Bz, at the rival's time."""
    simulation.run(rival.time)
    fields = {
        "electric_field": rival.ex(),
        "transverse_field": rival.ey,
        "magnetic_field": rival.bz,
    }
    return [
        relative_error(simulation.sample("distribution", NODES), rival.sample(NODES)),
        *(
            float(np.std(simulation.sample(name, len(line)) - line) / np.std(line))
            for name, line in fields.items()
        ),
    ]


def fast_waves() -> None:
    """A weak wave. Its quiver is what it has changed in f."""
    rows = []
    for speed in (10, 20, 30, 40, 50, 70, 100, 150, 200, 300):
        given: dict[str, Any] = {
            "size": (4 * np.pi, 16, 16),
            "distribution": lambda x, vx, vy: maxwellian(vx) * maxwellian(vy),
            "magnetic_field": np.zeros_like,
            "transverse_field": lambda x, speed=speed: 0.002 * speed * np.cos(x / 2),
            "light_speed": speed,
        }
        simulation = cmm.Simulation(cmm.VlasovMaxwell(**given))
        rival = SplitMaxwell((16, 48, 48), dt=0.05 / speed, **given)
        starts = simulation.sample("distribution", NODES), rival.sample(NODES)
        _, *fields = gaps(simulation, rival.run(2))
        ends = simulation.sample("distribution", NODES), rival.sample(NODES)
        quiver = relative_error(*np.subtract(ends, starts))
        rows.append([speed, math.hypot(1, speed / 2) * 2 / simulation.steps, quiver, *fields])
    show("A weak light wave at t = 2", ["c", "radians a step", "quiver", "Ex", "Ey", "Bz"], rows)


def no_symmetry() -> None:
    simulation = cmm.Simulation(cmm.VlasovMaxwell(**LOPSIDED))
    rival = SplitMaxwell((48, 96, 96), dt=0.02, **LOPSIDED)
    rows = [[t, *(f"{gap:.1e}" for gap in gaps(simulation, rival.run(t)))] for t in (5, 10, 20)]
    show("No symmetry", ["t", "f", "Ex", "Ey", "Bz"], rows)


def race() -> None:
    """Its reference takes five minutes."""
    race_against(SplitMaxwell((64, 384, 64), dt=0.1, **WEIBEL).run(LATE).traced(NODES))


def race_against(reference: Array) -> None:
    rows = []
    for grid in ((12, 48, 16), (16, 64, 24), None):
        simulation = cmm.Simulation(cmm.VlasovMaxwell(**WEIBEL), map_grid=grid)
        simulation.step()  # compiles
        started = time.perf_counter()
        while simulation.time < LATE:
            simulation.step(LATE)
        seconds, f = time.perf_counter() - started, simulation.sample("distribution", NODES)
        rows.append([grid or "default", f"{relative_error(f, reference):.1e}", f"{seconds:.0f}"])
    for shape in ((32, 128, 48), (48, 256, 64), (96, 384, 96)):
        rival, started = SplitMaxwell(shape, dt=0.5, **WEIBEL), time.perf_counter()
        seconds = rival.run(LATE) and time.perf_counter() - started
        error = relative_error(rival.sample(NODES), reference)
        rows.append([f"split Fourier, {shape}", f"{error:.1e}", f"{seconds:.0f}"])
    show(f"Weibel at t = {LATE}", ["", "error of f", "seconds"], rows)


if __name__ == "__main__":
    common.run_studies(__doc__, (waves, fast_waves, damping, no_symmetry, weibel, race))
