"""What `test_cuda.py` runs in a process of its own: python on_device.py FUNCTION ARGUMENTS..."""

import json
import os
import sys
import warnings

import numpy as np
import scipy.ndimage
from cuda_stand_in import Counts, narrow

import taichi_cmm as cmm
from benchmarks import shared_runs
from taichi_cmm.device import launcher, parallel
from taichi_cmm.device.backend import Backend
from taichi_cmm.grid import Grid
from taichi_cmm.maps.basis import CUBIC, QUINTIC
from taichi_cmm.maps.composition import compose_on_grid
from taichi_cmm.maps.copying import Placing, upload
from taichi_cmm.maps.table import Table
from taichi_cmm.solver import memory


def check_to_the_byte():
    allocate = Backend.numbers

    def numbers(backend, count, is_zeroed=True):
        buffer = allocate(backend, count, is_zeroed)
        if backend.device.arch == "cuda":
            narrow(buffer.address, count * backend.dtype.itemsize)
        return buffer

    Backend.numbers = numbers


def overrun():
    backend = Backend("cuda")
    for room in (100, 99):
        upload(backend, 100, Placing.flat(0, 100, 1), np.ones(100), backend.numbers(room))
        print("within", room, flush=True)


def answers(arch, precision, *names):
    """Of runs with fixed steps, so that round-off cannot choose other ones."""
    found = {}
    for name in names:
        make, options = shared_runs.cases()[name]
        simulation = cmm.Simulation(make(), arch=arch, precision=precision, dt=0.01, **options)
        simulation.run(0.03).stepper.remap()
        simulation.run(0.05)
        model = simulation.model
        for field in (
            model.catalogue.field_names if name == "mhd" else model.catalogue.snapshot_fields
        ):
            found[f"{field} of {name}"] = simulation.sample(field, 5)
    return found


def save_answers(path, *arguments):
    ranks = parallel.join_launched_ranks()
    found = answers(*arguments)
    if ranks.is_root:
        np.savez(path, **found)
    backend = Backend(arguments[0])
    print(f"rank {ranks.rank} has {backend.device_memory / 1e9:.1f} GB of {backend.device.name}")


def error_on_ratios(arch, precision):
    """Of a spline at the nodes of other grids. Many lie on its cells' edges, but for round-off."""
    backend, random, worst = Backend(arch, precision), np.random.default_rng(0), 0.0
    for dimension, count, most in ((2, 60, 90), (3, 12, 22)):
        for _ in range(count):
            common = random.integers(2, 5, dimension)
            own, other = (common * random.integers(2, most // 4, dimension) for _ in range(2))
            size = tuple(random.uniform(0.1, 9, dimension))
            grid, nodes = Grid(tuple(own.tolist()), size), Grid(tuple(other.tolist()), size)
            shift = 0.1 * random.normal(size=(dimension, *own))
            submap = Table.through(backend, QUINTIC, grid, shift)
            nothing = Table(backend, CUBIC, grid, dimension)
            found = np.empty((dimension, *other), backend.dtype)
            compose_on_grid(submap, nothing, np.eye(dimension), nodes, found)
            cells = np.meshgrid(
                *(np.arange(m) * n / m for n, m in zip(own, other, strict=True)), indexing="ij"
            )
            for part, values in zip(shift, found, strict=True):
                expected = scipy.ndimage.map_coordinates(part, cells, order=5, mode="grid-wrap")
                worst = max(worst, np.abs(values - expected).max())
    return worst


def costs(case, cells):
    """The median step's demands on the driver, and the estimate of memory over its peak."""
    simulation = cmm.load_case(case).simulation(arch="cuda", map_grid=int(cells), dt=0.002)
    tasks, run = {}, launcher._run

    def counted(backend, launch, reals, arrays):
        tasks[len(arrays), len(launch._integers)] = launch._integers[0]
        run(backend, launch, reals, arrays)

    simulation.run(0.008)
    launcher._run, steps = counted, []
    for _ in range(3):
        before = Counts.now()
        simulation.step()
        after = Counts.now()
        steps.append([after.allocations - before.allocations, after.waits - before.waits])
    launcher._run = run
    simulation.stepper.remap()
    simulation.step()
    assert simulation.history
    need = memory.needs(simulation.model, simulation.numerics, 1).bytes_on_gpu(8)
    peak = Counts.now().peak - simulation.evaluator.problem.store.resident_bytes
    allocations, waits = np.median(steps, 0)
    return {
        "allocations": allocations,
        "waits": waits,
        "threads": sorted(tasks.values()),
        "estimate": (need - memory.RESERVED) / peak,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", cmm.ResolutionWarning)
    if os.environ.get("STAND_IN_POOLS") != "0":  # or Taichi cuts new arrays out of freed ones
        check_to_the_byte()
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
