"""Where the resolution warning comes, beside the true error of each of the model's own fields.

It must come after the worst of them is 0.5% off, and before it is 5% off. The truth is a run on
grids two or three times as fine, with a tenth of the tolerance.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import taichi_cmm as cmm

from . import common
from .common import ASYMMETRIC, ASYMMETRIC_3D, CUBE, ORSZAG_TANG, ORSZAG_TANG_3D

EARLIEST, LATEST = 0.005, 0.05
MAXWELLIAN = "exp(-v^2/2)/sqrt(2*pi)"


class Study(NamedTuple):
    model: Callable[[], cmm.Model]
    start: float  # of the times at which errors are measured
    end: float
    preset: str = "quick"
    finer: float = 3


def _case(name: str) -> Callable[[], cmm.Model]:
    return lambda: cmm.load_case(name).model


def _random(kind: Any, **more: Any) -> Callable[[], cmm.Model]:
    field = {"potential": cmm.random_field(4, 3)} if kind is cmm.MHD else {}
    return lambda: kind(stream_function=cmm.random_field(3, 3), **field, **more)


STUDIES = {
    "Orszag–Tang": Study(lambda: cmm.MHD(**ORSZAG_TANG), 0.3, 0.7),
    "the same, `standard`": Study(lambda: cmm.MHD(**ORSZAG_TANG), 0.5, 0.72, "standard", 2),
    "MHD, no symmetry": Study(lambda: cmm.MHD(**ASYMMETRIC), 0.3, 0.6),
    "MHD, random, with a mean field": Study(_random(cmm.MHD, mean_field=(1, 0.3)), 0.1, 0.7),
    "MHD, a weak field": Study(lambda: cmm.MHD(vorticity=common.four_modes, potential="1e-3*cos(x + 2*y)"), 1, 6),
    "MHD, resistive": Study(lambda: cmm.MHD(**ASYMMETRIC, viscosity=4e-3, resistivity=4e-3), 0.3, 1),
    "MHD, viscous only": Study(lambda: cmm.MHD(**ASYMMETRIC, viscosity=0.1), 0.3, 1.2),
    "MHD, resistive only": Study(lambda: cmm.MHD(**ASYMMETRIC, resistivity=0.05), 0.3, 1.5),
    "Kelvin–Helmholtz": Study(_case("kelvin-helmholtz"), 1, 6),
    "island coalescence": Study(_case("island-coalescence"), 0.5, 5),
    "Euler, four modes": Study(lambda: cmm.Euler(vorticity=common.four_modes), 4, 14),
    "Euler, random": Study(_random(cmm.Euler), 1, 6),
    "Euler, viscous": Study(_random(cmm.Euler, viscosity=1e-4), 0.5, 4),
    "Euler, forced, in an 8:1 box": Study(lambda: cmm.Euler(size=(8, 1), vorticity="0.3*cos(3*pi*x/4 + 2*pi*y) + 0.5*sin(pi*x)", forcing="cos(2*pi*y)*(t < 3)"), 4, 24),
    "vortex merger": Study(_case("vortex-merger"), 4, 40),
    "rising bubble": Study(_case("rising-bubble"), 1, 6),
    "Boussinesq, stratified": Study(lambda: cmm.Boussinesq(buoyancy="sin(x)*cos(y + 1) + 0.3*cos(2*x)", stratification=0.5), 2, 7),
    "Taylor–Green": Study(lambda: cmm.Euler(size=CUBE, velocity=common.taylor_green), 1.5, 3.4, finer=2.5),
    "the same, ν = 1/400": Study(lambda: cmm.Euler(size=CUBE, velocity=common.taylor_green, viscosity=1 / 400), 1, 4, finer=2.5),
    "Euler in a volume, no symmetry": Study(lambda: cmm.Euler(size=CUBE, velocity=ASYMMETRIC_3D["velocity"]), 0.4, 1.5, finer=2.5),
    "Orszag–Tang in a volume": Study(lambda: cmm.MHD(size=CUBE, **ORSZAG_TANG_3D), 0.2, 0.6, finer=2),
    "MHD in a volume, no symmetry": Study(lambda: cmm.MHD(size=CUBE, **ASYMMETRIC_3D), 0.2, 0.6, finer=2),
    "MHD in a volume, a weak field": Study(lambda: cmm.MHD(size=CUBE, velocity=ASYMMETRIC_3D["velocity"], viscosity=0.2, potential=("1e-3*cos(y)", "1e-3*sin(z)", 0)), 0.5, 3, finer=2),
    "two streams": Study(_case("two-stream"), 15, 45),
    "strong Landau damping": Study(lambda: cmm.Vlasov(size=("4*pi", 20), distribution=f"(1 + 0.5*cos(x/2))*{MAXWELLIAN}"), 8, 50),
    "bump on tail": Study(lambda: cmm.Vlasov(size=("20*pi/3", 24), distribution=f"(1 + 0.03*cos(0.3*x))*(0.9*{MAXWELLIAN} + 0.08*exp(-2*(v - 4.5)^2))"), 15, 70),
}  # fmt: skip


def own_fields(model: cmm.Model) -> list[str]:
    along_x = [name for name, field in model.solved.items() if field.along_x]
    return [*model.active, *model.derived, *along_x]


def sampled(simulation: cmm.Simulation, times: Any) -> list[list[Any]]:
    """At points that are no nodes of either run."""
    points = simulation.model.domain.scattered(30_000)
    names = own_fields(simulation.model)
    return [[simulation.run(t).evaluate(name, *points) for name in names] for t in times]


def calibrate(study: Study, count: int = 12) -> tuple[float | None, Any, Any]:
    """The time of the warning, and the worst field's error at some times."""
    model, times = study.model(), np.linspace(study.start, study.end, count)
    simulation = cmm.Simulation(model, study.preset, arch="cpu")
    shape = [2 * round(study.finer * n / 2) for n in simulation.numerics.map_grid]
    finer = cmm.Simulation(model, arch="cpu", map_grid=shape, tolerance=1e-4)
    pairs = zip(sampled(simulation, times), sampled(finer, times), strict=True)
    errors = [max(map(common.relative_error, ours, exact)) for ours, exact in pairs]
    return simulation.resolved_until, times, np.array(errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="in the names of the problems (default: all)")
    words, rows = parser.parse_args().words or [""], []
    warnings.simplefilter("ignore", cmm.ResolutionWarning)
    for name, study in STUDIES.items():
        if any(word in name for word in words):
            warned, times, errors = calibrate(study)
            worst = np.log(np.maximum.accumulate(errors))
            window = np.interp(np.log([EARLIEST, LATEST]), worst, times, np.nan, np.nan)
            then = np.exp(np.interp(warned or np.nan, times, worst, np.nan))
            rows.append([name, window[0], warned or np.nan, window[1], f"{then:.1%}"])
            print(rows[-1], flush=True)
    common.show("The warning", ["", "0.5% at", "warned at", "5% at", "error then"], rows)


if __name__ == "__main__":
    main()
