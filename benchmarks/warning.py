"""The true error of a run when its resolution warning comes. It must be from 0.5% to 5%.

The constants of the estimate were chosen on `CALIBRATION`. The figures that the manual reports are
those of `HELD_OUT`, on which nothing was chosen.

The truth is a run on grids two or three times as fine, with a tenth of the tolerance.
"""

import argparse
import collections
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import taichi_cmm as cmm

from . import common
from .common import ASYMMETRIC, ASYMMETRIC_3D, CUBE, ORSZAG_TANG, ORSZAG_TANG_3D

LATEST = 100.0  # time by which each of these problems has lost its resolution
MAXWELLIAN = "exp(-v^2/2)/sqrt(2*pi)"
RANDOM = {"stream_function": cmm.random_field(3, 3)}
TANGLED = {"size": CUBE, "velocity": ASYMMETRIC_3D["velocity"]}


def _case(name: str) -> Callable[[], cmm.Model]:
    return lambda: cmm.load_case(name).model


CALIBRATION: dict[str, Callable[[], cmm.Model]] = {
    "Orszag–Tang": partial(cmm.MHD, **ORSZAG_TANG),
    "MHD, no symmetry": partial(cmm.MHD, **ASYMMETRIC),
    "MHD, random, with a mean field": partial(
        cmm.MHD, **RANDOM, potential=cmm.random_field(4, 3), mean_field=(1, 0.3)
    ),
    "MHD, a weak field": partial(
        cmm.MHD, vorticity=common.four_modes, potential="1e-3*cos(x + 2*y)"
    ),
    "MHD, ν = η = 0.004": partial(cmm.MHD, **ASYMMETRIC, viscosity=4e-3, resistivity=4e-3),
    "MHD, viscous only": partial(cmm.MHD, **ASYMMETRIC, viscosity=0.1),
    "MHD, resistive only": partial(cmm.MHD, **ASYMMETRIC, resistivity=0.05),
    "ideal Kelvin–Helmholtz": lambda: _case("kelvin-helmholtz")().replaced(
        viscosity=0, resistivity=0
    ),
    "a lattice of islands": partial(cmm.MHD, **common.ISLANDS),
    "Euler, four modes": partial(cmm.Euler, vorticity=common.four_modes),
    "Euler, random": partial(cmm.Euler, **RANDOM),
    "Euler, ν = 1e-4": partial(cmm.Euler, **RANDOM, viscosity=1e-4),
    "Euler, forced, in an 8:1 box": partial(
        cmm.Euler,
        size=(8, 1),
        vorticity="0.3*cos(3*pi*x/4 + 2*pi*y) + 0.5*sin(pi*x)",
        forcing="cos(2*pi*y)*(t < 3)",
    ),
    "vortex merger": _case("vortex-merger"),
    "ideal rising bubble": lambda: _case("rising-bubble")().replaced(viscosity=0, diffusivity=0),
    "Boussinesq, stratified": partial(
        cmm.Boussinesq, buoyancy="sin(x)*cos(y + 1) + 0.3*cos(2*x)", stratification=0.5
    ),
    "volume: Taylor–Green": partial(cmm.Euler, size=CUBE, velocity=common.taylor_green),
    "volume: Taylor–Green, ν = 1/400": partial(
        cmm.Euler, size=CUBE, velocity=common.taylor_green, viscosity=1 / 400
    ),
    "volume: Euler, no symmetry": partial(cmm.Euler, **TANGLED),
    "volume: Orszag–Tang": partial(cmm.MHD, size=CUBE, **ORSZAG_TANG_3D),
    "volume: MHD, no symmetry": partial(cmm.MHD, size=CUBE, **ASYMMETRIC_3D),
    "volume: MHD, viscous, a weak field": partial(
        cmm.MHD, **TANGLED, viscosity=0.2, potential=("1e-3*cos(y)", "1e-3*sin(z)", 0)
    ),
    "volume: Boussinesq": partial(cmm.Boussinesq, size=CUBE, buoyancy="sin(x)*cos(y + z)"),
    "phase space: two streams": _case("two-stream"),
    "phase space: strong Landau damping": partial(
        cmm.Vlasov, size=("4*pi", 20), distribution=f"(1 + 0.5*cos(x/2))*{MAXWELLIAN}"
    ),
    "phase space: bump on tail": partial(
        cmm.Vlasov,
        size=("20*pi/3", 24),
        distribution=f"(1 + 0.03*cos(0.3*x))*(0.9*{MAXWELLIAN} + 0.08*exp(-2*(v - 4.5)^2))",
    ),
}


class SurfaceQG(cmm.Model):
    def __init__(self, *, theta: Any, **domain: Any) -> None:
        super().__init__(**domain)
        self.carry("theta", theta)

    def stream_function(self, fields: Any, fourier: Any) -> Any:
        return fields.spectrum("theta") * fourier.inverse_k2**0.5


class TwoLayers(cmm.Model):
    def __init__(self, *, upper: Any, lower: Any, **domain: Any) -> None:
        super().__init__(**domain)
        self.carry("upper", upper, flow="upper")
        self.carry("lower", lower, flow="lower")

    def stream_function(self, fields: Any, fourier: Any) -> Any:
        upper, lower = fields.spectrum("upper"), fields.spectrum("lower")
        mean = (upper + lower) / 2 * fourier.inverse_k2
        shear = (upper - lower) / 2 / (fourier.k**2 + 4)
        return {"upper": mean + shear, "lower": mean - shear}


def _random(seed: int, modes: int = 3) -> Any:
    return cmm.random_field(seed, modes)


LOPSIDED = "(1 + 0.1*cos(x/4 + 1))*(exp(-(v - 2)^2) + 0.6*exp(-(v + 2.2)^2/0.8))/2.7"
HELD_OUT: dict[str, Callable[[], cmm.Model]] = {
    "MHD, random": partial(cmm.MHD, stream_function=_random(11), potential=_random(12)),
    "MHD, from rest": partial(cmm.MHD, potential=_random(13, 2)),
    "MHD, in a 3:1 box, ν = η = 0.001": partial(
        cmm.MHD,
        size=(9, 3),
        stream_function=_random(14, 2),
        potential=0.5 * _random(15, 2),
        viscosity=1e-3,
        resistivity=1e-3,
    ),
    "MHD, between walls": partial(
        cmm.MHD,
        size=("2*pi", "pi"),
        walls="y",
        stream_function="sin(x)*sin(y) + 0.4*cos(2*x + 1)*sin(2*y)",
        potential="0.7*cos(x)*sin(2*y)",
    ),
    "Euler, random, in a mean flow": partial(
        cmm.Euler, stream_function=_random(16), mean_flow=(2, 1)
    ),
    "Euler, on a β plane": partial(cmm.Euler, stream_function=_random(17, 2), beta=2),
    "Euler, with drag and a force": partial(
        cmm.Euler, vorticity="cos(x + 2*y)", forcing="sin(2*x) + cos(3*y + 1)", drag=0.1
    ),
    "Boussinesq, unstable": partial(
        cmm.Boussinesq, buoyancy="0.05*cos(x + y) + 0.03*sin(2*x)", stratification=-1
    ),
    "surface quasi-geostrophy": partial(SurfaceQG, theta="sin(x)*sin(y) + cos(y)"),
    "two layers": partial(TwoLayers, upper=common.four_modes, lower="sin(x + 2*y)"),
    "volume: Euler, rotating": partial(cmm.Euler, **TANGLED, rotation=(0, 0, 1)),
    "volume: Boussinesq, stratified": partial(
        cmm.Boussinesq, **TANGLED, buoyancy="cos(x + 1)*sin(y) + 0.5*sin(y - z)", stratification=1
    ),
    "volume: Euler, forced": partial(
        cmm.Euler, size=CUBE, acceleration=("sin(y)*cos(z)", "cos(x + z)", "0.5*sin(x - y)")
    ),
    "volume: MHD, resistive": partial(cmm.MHD, size=CUBE, **ASYMMETRIC_3D, resistivity=0.02),
    "phase space: lopsided streams": partial(cmm.Vlasov, size=("8*pi", 20), distribution=LOPSIDED),
    "phase space: driven": partial(
        cmm.Vlasov, size=("4*pi", 20), distribution=MAXWELLIAN, driver="0.2*sin(x/2 - 1.2*t)"
    ),
}


def own_fields(simulation: cmm.Simulation) -> dict[str, Any]:
    """At points that are no nodes of either run."""
    model = simulation.model
    along_x = [name for name, field in model.catalogue.solved.items() if field.along_x]
    points = model.domain.scattered(20_000)
    return {
        n: simulation.evaluate(n, *points)
        for n in (*model.catalogue.active, *model.catalogue.derived, *along_x)
    }


def calibrate(model: cmm.Model, preset: str) -> tuple[float, float, str]:
    """The time of the warning, the largest error in the last steps before it, and its field."""
    recent: collections.deque[tuple[float, dict[str, Any]]] = collections.deque(maxlen=6)

    def watch(simulation: cmm.Simulation) -> None:
        if simulation.resolved_until is not None or simulation.steps % 4 == 0:
            recent.append((simulation.time, own_fields(simulation)))
        if simulation.resolved_until is not None:
            raise StopIteration

    simulation = cmm.Simulation(model, preset, arch="cpu").run(LATEST, watch)
    factor = 3 if preset == "quick" and model.dimension == 2 else 2
    shape = [factor * cells for cells in simulation.numerics.map_grid]
    finer = cmm.Simulation(model, arch="cpu", map_grid=shape, tolerance=1e-4)
    error, name = max(
        (common.relative_error(fields[name], exact), name)
        for time, fields in recent
        for name, exact in own_fields(finer.run(time)).items()
    )
    return simulation.resolved_until or np.nan, error, name


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="in the names of the problems (default: all)")
    parser.add_argument("--preset", default="quick")
    parser.add_argument("--calibration", action="store_true", help="in place of the held-out set")
    flags, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", cmm.ResolutionWarning)
    for name, model in (CALIBRATION if flags.calibration else HELD_OUT).items():
        if any(word in name for word in flags.words or [""]):
            time, error, field = calibrate(model(), flags.preset)
            rows.append([name, time, f"{error:.1%}", field])
            print(*rows[-1], flush=True)
    common.show(f"The warning on `{flags.preset}`", ["", "warned at", "error", "in"], rows)


if __name__ == "__main__":
    main()
