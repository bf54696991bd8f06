"""A short MHD run on one device, by which devices are compared. `choice/trials.py` starts it.

It prints a line of JSON for each problem, so those that are done count if a later one fails.
"""

import json
import sys
import time
import warnings
from typing import Any

import numpy as np

from .choice.trials import CANNOT_START
from .device.backend import Backend
from .device.devices import Device
from .errors import InputError
from .grid import Grid
from .maps.basis import CUBIC
from .maps.table import Table
from .models import MHD
from .simulation import Simulation

# No symmetry may hide a fault.
DATA: dict[int, dict[str, Any]] = {
    2: {
        "vorticity": "2*cos(x + 1.4) + 2*cos(y + 0.5) + 0.8*sin(2*x - y)",
        "potential": "2*cos(x + 0.9) + cos(2*y + 2.3)",
    },
    3: {
        "size": ("2*pi",) * 3,
        "velocity": ("-2*sin(y + 0.5)", "2*sin(x + 1.4) + cos(z)", "sin(x - y)"),
        "magnetic_field": ("sin(z) - sin(2*y + 2.3)", "2*sin(x + 0.9)", "cos(x + y)"),
    },
}
SECONDS, LEAST_STEPS, MOST_STEPS = 1.0, 2, 30  # that are timed


def measured(backend: Backend, dimension: int, cells: int) -> dict[str, Any]:
    simulation = Simulation(
        MHD(**DATA[dimension]),
        arch=backend.device.arch,
        precision=backend.precision,
        map_grid=cells,
        dt=0.5 / cells,
        remap="off",
    )
    simulation.step()
    simulation.stepper.remap()
    simulation.step()
    answer = np.ravel([simulation.sample(name, 7) for name in ("vorticity", "current")])
    times: list[float] = []
    while len(times) < LEAST_STEPS or (len(times) < MOST_STEPS and sum(times) < SECONDS):
        started = time.perf_counter()
        simulation.step()
        times.append(time.perf_counter() - started)
    # Compilation, and other programs, only ever make a step longer.
    return {"answer": answer.tolist(), "seconds": min(times)}


def main() -> None:
    fields, precision, problems = json.loads(sys.argv[1])
    warnings.simplefilter("ignore")
    try:
        backend = Backend(Device(*fields), precision)
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(CANNOT_START)
    ones = Table.through(backend, CUBIC, Grid((8, 8), (1, 1)), np.ones((8, 8)))
    if not np.allclose(ones.coefficients(), 1):
        sys.exit("the simplest kernels give wrong numbers")
    for problem in problems:
        print(json.dumps(measured(backend, *problem)), flush=True)


if __name__ == "__main__":
    main()
