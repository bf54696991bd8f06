"""Inertial MHD, against linear theory and a tuned Fourier solver. The race needs `rival`."""

import math
from typing import Any

import numpy as np

import taichi_cmm as cmm

from . import common
from .common import relative_error, show

# The rates of a = cos x, by skin depth, sound radius and wavenumber
TEARING = {(0.25, 0.5, 0.5): 0.104445, (0.25, 0.0, 0.5): 0.045709, (0.2, 0.3, 0.6): 0.052933}
SATURATED, PLACES = 30.0, (201, 203)  # when the scene's flow is fastest, and where it is compared


def tearing_error(d: float, rho: float, k: float, **options: Any) -> float:
    """Of the rate, from the fifth e-folding to the seventh."""
    size, rate = (math.tau, math.tau / k), TEARING[d, rho, k]
    potential = f"cos(x) + 1e-7*cos({k}*y)"
    model = cmm.InertialMHD(size=size, potential=potential, skin_depth=d, sound_radius=rho)
    simulation = cmm.Simulation(model, arch="cpu", **options)
    early, late = (simulation.run(n / rate).sample("velocity_x", 32).std() for n in (5, 7))
    return math.log(late / early) / 2 - 1


def wave_error(d: float, rho: float, **options: Any) -> float:
    """Of a kinetic Alfvén wave's frequency, over three periods and a quarter."""
    wave = {"mean_field": (1, 0.5), "potential": "0.01*cos(2*x + y)"}
    frequency, phase = 2.5 * math.sqrt((1 + 5 * rho**2) / (1 + 5 * d**2)), 6.5 * math.pi
    model = cmm.InertialMHD(**wave, skin_depth=d, sound_radius=rho)
    simulation = cmm.Simulation(model, arch="cpu", **options).run(phase / frequency)
    return -math.asin(simulation.evaluate("potential", 0, 0) / 0.01) / phase


def linear() -> None:
    rows = [[*key, f"{tearing_error(*key):+.3%}", wave_error(*key[:2])] for key in TEARING]
    show(
        "Linear waves", ["d", "ρ", "k", "error of the tearing rate", "of a wave's frequency"], rows
    )


def saturation() -> None:
    simulation = cmm.load_case("collisionless-reconnection").simulation(arch="cpu").run(40)
    energy = simulation.history["total_energy"]
    show(
        "Tearing, to t = 40",
        ["largest drift of the energy"],
        [[np.abs(energy / energy[0] - 1).max()]],
    )


def race() -> None:
    """Both have more cells across the sheets, and the rival its best hyperdiffusion."""
    from .rivals.two_flows import TunedInertial

    case = cmm.load_case("collisionless-reconnection")

    def ours(cells: tuple[int, int] | None, **options: Any) -> tuple[float, Any]:
        simulation = case.simulation(arch="cpu", map_grid=cells, diagnostics_every=10, **options)
        return common.timed(lambda: simulation.run(SATURATED))[0], simulation.sample(
            "vorticity", PLACES
        )

    def theirs(cells: tuple[int, int]) -> tuple[float, Any]:
        data = (lambda x, y: 0 * x, lambda x, y: np.cos(x) + 0.02 * np.cos(y / 2))
        rival = TunedInertial(cells, (math.tau, 2 * math.tau), *data, 0.25, 0.5, 0.015).run(0.01)
        return common.timed(lambda: rival.run(SATURATED))[0], rival.sample("vorticity", PLACES)

    exact = ours((640, 512), sample_grid=(1440, 1152))[1]
    runs = {"default settings": ours(None)}
    runs |= {f"ours on {n}": ours(n) for n in ((96, 72), (128, 96), (160, 128), (240, 192))}
    runs |= {f"Fourier on {n}": theirs(n) for n in ((256, 192), (384, 288), (512, 384), (768, 576))}
    rows = [
        [name, seconds, f"{relative_error(found, exact):.1%}"]
        for name, (seconds, found) in runs.items()
    ]
    show("The vorticity at saturation", ["run", "seconds", "error"], rows)


if __name__ == "__main__":
    common.run_studies(__doc__, [linear, saturation, race])
