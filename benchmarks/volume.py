"""Three dimensions: accuracy, how far to trust a run, and time and memory."""

import tempfile
from typing import Any

import numpy as np

import taichi_cmm as cmm
from taichi_cmm.readout.measures import drift
from taichi_cmm.solver import memory

from . import common
from .common import CUBE, relative_error, show, timed
from .oracle import Oracle

MHD_DATA = {"Orszag-Tang": common.ORSZAG_TANG_3D, "no symmetry": common.ASYMMETRIC_3D}
FIELDS = ("velocity", "magnetic_field", "vorticity", "current")
TAYLOR_GREEN_ENERGY = 0.125
# Of Taylor-Green with a viscosity of 1/1600, from the High-Order CFD Workshop's 512³ solution
WORKSHOP_ENSTROPHY = {2: 0.566048, 4: 1.652964}


def accuracy() -> None:
    simulation = _taylor_green().run(1)
    reference = Oracle.of(64, velocity=common.taylor_green).run(1)
    error = relative_error(simulation.sample("vorticity", 37), reference.sample("vorticity", 37))
    enstrophy = simulation.run(2).diagnostics()["enstrophy"]
    print(f"\nTaylor-Green: ω at t = 1 is off by {error:.1e}; ½⟨ω²⟩ = {enstrophy:.6f} at t = 2")
    rows = []
    for label, data in MHD_DATA.items():
        simulation, reference = _mhd(data).run(0.25), Oracle.of(96, **data).run(0.25)
        errors = (relative_error(simulation.sample(f, 37), reference.sample(f, 37)) for f in FIELDS)
        rows.append([label, *errors, *_drifts(simulation)])
    header = ["", *FIELDS, *simulation.model.invariants]
    show("MHD at t = 0.25, against a 96³ spectral solution; then the drifts", header, rows)


def viscous() -> None:
    rows = []
    for preset in ("standard", "accurate"):
        simulation = _taylor_green(preset, viscosity=1 / 1600)
        for time, expected in WORKSHOP_ENSTROPHY.items():
            row = simulation.run(time).diagnostics()
            budget = (row["total_energy"] + row["dissipated_energy"]) / TAYLOR_GREEN_ENERGY - 1
            rows.append([preset, time, row["enstrophy"] / expected - 1, budget, simulation.steps])
    show("Taylor-Green at Re = 1600", ["preset", "t", "error of ½⟨ω²⟩", "budget", "steps"], rows)
    reference = Oracle.of(72, velocity=common.taylor_green, viscosity=0.01)
    runs = (run.run(10) for run in (_taylor_green(viscosity=0.01), reference))
    error = relative_error(*(run.sample("vorticity", 37) for run in runs))
    print(f"\nAt Re = 100 and t = 10, the default's ω is off by {error:.1e}")


def trust() -> None:
    for label, data in MHD_DATA.items():
        default, finer, rows = _mhd(data), _mhd(data, "accurate"), []
        for time in (0.5, 0.75, 1.0):
            pairs = ([run.run(time).sample(f, 61) for run in (default, finer)] for f in FIELDS)
            differences = [relative_error(*pair) for pair in pairs]
            share = default.history["subfilter_share"][-1]
            rows.append([time, *differences, *_drifts(default), share])
        header = ["t", *FIELDS, *default.model.invariants, "subfilter_share"]
        show(f"{label}: the default's difference from `accurate`, and its drifts", header, rows)
        del default, finer  # or four would be in memory at once


def late() -> None:
    """Ideal Taylor-Green beyond its resolution, until it stops by itself."""
    simulation = _taylor_green()
    try:
        simulation.run(8)
    except cmm.RunError as error:
        print(f"\n{error}")
    history = simulation.history
    rows = zip(
        history["time"], drift(history, "total_energy"), history["aliased_share"], strict=True
    )
    show("Ideal Taylor-Green", ["t", "energy drift", "aliased_share"], rows)


def sizes() -> None:
    rows = []
    for n in (32, 48, 64, 96, 128):
        found = [common.child(step_and_memory, 2, case=case, n=n) for case in ("euler", "mhd")]
        rows.append([f"{n}³", *(value for result in found for value in result.values())])
    header = [f"{case}: {h}" for case in ("Euler", "MHD") for h in ("s", "GB", "GB expected")]
    show("A step on the final grids, and a recorded run's peak memory", ["map", *header], rows)


def step_and_memory(case: str, n: int, **loss: float) -> dict[str, float]:
    """Through two remaps, a checkpoint and the velocity for a figure, with no stack in memory."""
    data = common.ASYMMETRIC_3D
    model = cmm.MHD(size=CUBE, **data, **loss)
    if case == "euler":
        model = cmm.Euler(size=CUBE, velocity=data["velocity"], **loss)
    simulation = cmm.Simulation(model, arch="cpu", map_grid=n, dt=0.1 / n, memory_budget="1kB")
    seconds = []
    for _ in range(2):
        seconds += [timed(simulation.step)[0] for _ in range(3)]
        simulation.stepper.remap()
    with tempfile.TemporaryDirectory() as folder:
        cmm.record(simulation, simulation.time + simulation.dt, folder)
        simulation.evaluate("velocity", 0, 0, 0)
    expected = memory.needs(model, simulation.numerics, 1).bytes(8)
    return {"seconds": min(seconds), "GB": common.peak_gigabytes(), "expected": expected / 1e9}


def submaps() -> None:
    """In turns, so that both meet the same load. Each remaps at every fourth step."""
    shallow, deep = (_mhd(common.ORSZAG_TANG_3D, map_grid=48, dt=1e-3) for _ in range(2))

    def cycle(simulation: cmm.Simulation) -> None:
        for _ in range(4):
            simulation.step()
        simulation.stepper.remap()

    for simulation in (shallow, *[deep] * 40):
        cycle(simulation)
    turns = [[timed(lambda s=s: cycle(s))[0] for s in (shallow, deep)] for _ in range(7)]
    ratio = np.median([second / first for first, second in turns])
    print(f"\nSteps with up to {deep.submaps} submaps ÷ with up to {shallow.submaps}: {ratio:.2f}")


def _taylor_green(preset: str = "standard", **loss: float) -> cmm.Simulation:
    model = cmm.Euler(size=CUBE, velocity=common.taylor_green, **loss)
    return cmm.Simulation(model, preset, arch="cpu")


def _mhd(data: dict[str, Any], preset: str = "standard", **options: Any) -> cmm.Simulation:
    return cmm.Simulation(cmm.MHD(size=CUBE, **data), preset, arch="cpu", **options)


def _drifts(simulation: cmm.Simulation) -> list[float]:
    return [drift(simulation.history, name)[-1] for name in simulation.model.invariants]


def main() -> None:
    studies = accuracy, viscous, trust, late, sizes, submaps
    common.run_studies(__doc__, studies)


if __name__ == "__main__":
    main()
