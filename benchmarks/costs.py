"""Where a step's time goes, and how it scales with submaps, grids, threads and memory."""

import collections
import contextlib
import ctypes
import math
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import taichi_cmm as cmm
from taichi_cmm.device import launcher
from taichi_cmm.maps import roughness
from taichi_cmm.maps.submap import Submap
from taichi_cmm.maps.walk import Walk
from taichi_cmm.models.catalogue import MAIN
from taichi_cmm.solver import step
from taichi_cmm.solver.extrapolation import extrapolate
from taichi_cmm.solver.sampling import sample

from . import common
from .common import show, timed

ROUNDS = 3  # the best counts, since a shared machine only ever slows a run


def profile() -> None:
    simulation, spent = _simulation().run(0.02), collections.Counter[str]()
    parts = {
        "sampling the fields (kernel)": (step, "sample"),
        "FFTs and the force (host)": (step, "evaluate"),
        "inverse FFTs, upload and fit of the flow": (step, "recorded"),
        "characteristics, composition and spline fit (kernels)": (Submap, "advanced"),
        "extrapolation (kernel)": (step, "extrapolate"),
        "the budget of errors (host)": (step, "estimate"),
        "the map's own error (kernel)": (roughness, "interpolation_error"),
    }

    def clocked(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **more: Any) -> Any:
            seconds, result = timed(lambda: method(*arguments, **more))
            spent[name] += seconds
            return result

        return call

    with contextlib.ExitStack() as patches:
        for name, (owner, method) in parts.items():
            patches.enter_context(
                mock.patch.object(owner, method, clocked(name, getattr(owner, method)))
            )
        total = 100 * _step_seconds(simulation, 100, np.mean)
    spent["the rest"] = total - sum(spent.values())
    rows = [[name, f"{seconds / total:.0%}"] for name, seconds in spent.most_common()]
    show(f"A step of the default preset: {10 * total:.1f} ms", ["part", "share"], rows)


def submaps() -> None:
    """A recorded run, over one whole cycle of the cache, with its remaps and its rows."""
    deep, shallow, marks = _simulation(), _simulation(), {}

    def mark(_: cmm.Simulation) -> None:
        marks.setdefault(deep.state.flows[MAIN].rebuilt_at, (deep.submaps, len(turns)))
        if sum(rebuilt_at >= 25 for rebuilt_at in marks) == 2:
            raise StopIteration
        # In turns, so that both meet the same load
        seconds = time.perf_counter() - clock[0]
        if deep.submaps >= 25:
            turns.append((seconds, timed(lambda: next(steps_of_shallow))[0]))
        clock[0] = time.perf_counter()

    def shallow_steps() -> Iterator[None]:
        """Tiny ones keep it at a few submaps. It gets as many rows as a run has at that depth."""
        while True:
            for _ in range(round(0.05 / deep_dt)):
                yield shallow.step(shallow.time + 1e-5)
            shallow.diagnostics()

    deep_dt = shallow.run(0.9).dt
    turns, clock, steps_of_shallow = [], [time.perf_counter()], shallow_steps()
    with tempfile.TemporaryDirectory() as folder:
        cmm.record(deep, 9, folder, callback=mark)
    first, last = list(marks.values())[-2:]
    cycle = 1e3 * np.array(turns[first[1] : last[1]])
    rows = [
        [label, in_shallow, in_deep, in_deep / in_shallow]
        for label, (in_deep, in_shallow) in (
            ("the median step", np.median(cycle, 0)),
            ("the mean, with rows and remaps", cycle.mean(0)),
        )
    ]
    header = ["", f"{shallow.submaps} submaps", f"{first[0]} to {last[0]}", "ratio"]
    show(f"Milliseconds, over {len(cycle)} steps", header, rows)


def cache() -> None:
    runs, rows = [_simulation(cache=switch) for switch in (True, False)], []
    names = ("potential", "vorticity", "current")
    for moment in (0.5, 0.75, 1.0):
        pairs = ([run.run(moment).sample(name, 512) for run in runs] for name in names)
        rows.append([moment, *(f"{common.relative_error(*pair):.0e}" for pair in pairs)])
    show("The cache against the exact walk: relative L² difference", ["t", *names], rows)


def grids() -> None:
    seconds = {
        n: _step_seconds(_simulation(map_grid=n), max(4, 8192 // n), np.min)
        for n in (128, 256, 512, 1024, 2048)
    }
    scaled = {n: seconds[n] / (n**2 * math.log(n)) for n in seconds}
    rows = [[n, f"{1e3 * seconds[n]:.0f}", scaled[n] / scaled[128]] for n in seconds]
    show("Time a step", ["map grid", "ms", "÷ N² log N, relative to 128"], rows)


def kernels() -> None:
    """Thread counts are fixed when Taichi starts, so each has a process; they take turns."""
    runs = [[common.child(kernel_times, threads) for threads in (1, 2)] for _ in range(ROUNDS)]
    one, two = ({k: min(run[i][k] for run in runs) for k in runs[0][i]} for i in (0, 1))
    rows = [[k, one[k], two[k], one[k] / two[k]] for k in one if k not in ("C", "÷ C")]
    show("Kernels, ns a point", ["", "one thread", "two threads", "ratio"], rows)
    ratio = np.median([run[0]["÷ C"] for run in runs])
    print(f"\nThe cubic walk in C: {one['C']:.1f} ns. Taichi ÷ C, turn by turn: {ratio:.2f}")


def streaming() -> None:
    with tempfile.TemporaryDirectory() as folder:
        simulation = _simulation(map_grid=128, dt=0.001, remap_threshold=1e-14)
        cmm.record(simulation, 0.5, folder, diagnostics_every=0.5)
        size, rows, results = simulation.evaluator.problem.store.resident_bytes, [], []
        for budget in (2 * size, size / 10):
            solution = cmm.open_run(folder, arch="cpu", memory_budget=budget / 1e9).at()
            results.append(solution.sample("vorticity", 512))
            seconds = min(timed(lambda s=solution: s.sample("vorticity", 512))[0] for _ in range(2))
            rows.append(
                [
                    solution.evaluator.problem.store.resident_bytes / 1e6,
                    seconds,
                    seconds / (rows[0][1] if rows else seconds),
                ]
            )
    title = f"ω on 512² through {solution.submaps} submaps; same: {np.array_equal(*results)}"
    show(title, ["MB in memory", "seconds", "ratio"], rows)


def forward() -> None:
    simulation = _simulation().run(1.5)
    x, y = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, 10**6))
    rows = []
    for label, points in (("scattered", (x, y)), ("on a grid", simulation.grid(1000).mesh())):
        jobs = [
            lambda n=n, p=points: simulation.evaluate(n, *p)
            for n in ("backward_map", "forward_map")
        ]
        back, ahead = np.min([[timed(job)[0] for job in jobs] for _ in range(ROUNDS)], axis=0)
        rows.append([label, back, ahead, ahead / back])
    title = f"A million points through {simulation.submaps} submaps, in seconds"
    show(title, ["", "backward", "forward", "ratio"], rows)


def compilation() -> None:
    rows = []
    for count in (0, 3, 9):
        with (
            tempfile.TemporaryDirectory() as cache,
            mock.patch.dict(os.environ, TI_OFFLINE_CACHE_FILE_PATH=cache),
        ):
            rows.append([count, common.child(first_steps, 2, count=count)["seconds"]])
    show("From an empty cache to the first rows", ["tracers with sources", "seconds"], rows)


def first_steps(count: int) -> dict[str, float]:
    tracers = {f"c{n}": {"source": "sin(x)"} for n in range(count)}
    model = cmm.MHD(**common.ORSZAG_TANG, tracers=tracers)
    options = {"arch": "cpu", "map_grid": 32, "remap_threshold": 1e-9}
    return {"seconds": timed(lambda: cmm.Simulation(model, **options).run(0.1).history)[0]}


def traffic() -> None:
    show(
        "A step of the default preset on Vulkan, f64",
        ["", ""],
        common.child(device_traffic, 2).items(),
    )


def kernel_times() -> dict[str, float]:
    quintic, cubic = (_simulation(interpolation=name).run(0.1) for name in ("quintic", "cubic"))
    stack, grid = quintic.state.stacks[0], quintic.grid(512)
    problem, state = quintic.evaluator.problem, quintic.state
    flow = extrapolate(problem, state, problem.first, {}, state.time + state.dt)
    walks = [Walk(quintic.backend, 1, grid.points) for _ in range(2)]
    for walk in walks:
        walk.start_on_grid(grid, range(512))
    points = np.pad(walks[1].positions().T, ((0, 0), (0, 2))).copy()
    jobs = {
        "advance": (lambda: stack.head.advanced(flow, 1e-3), 256**2),
        "sample": (
            lambda: sample(problem, state),
            quintic.grid().points,
        ),
        "quintic walk": (lambda: walks[0].cross(stack.head, [1.0]), grid.points),
        "cubic walk": (lambda: walks[1].cross(cubic.state.stacks[0].head, [1.0]), grid.points),
        "C": (_walk_in_c(points, cubic.state.stacks[0].head.tables[0].coefficients()), grid.points),
    }
    turns = [[1e9 * timed(job)[0] / count for job, count in jobs.values()] for _ in range(60)]
    np.testing.assert_allclose(points[:, :2].T, walks[1].positions(), atol=1e-6)  # the same work
    times = dict(zip(jobs, np.transpose(turns), strict=True))
    best = {name: values.min() for name, values in times.items()}
    return best | {"÷ C": np.median(times["cubic walk"] / times["C"])}


def _walk_in_c(points: common.Array, coefficients: common.Array) -> Callable[[], Any]:
    table = np.pad(np.pad(coefficients, ((1, 2), (1, 2), (0, 0)), "wrap"), ((0, 0), (0, 0), (0, 1)))
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O3", "-march=native", "-ffast-math", "-fPIC", "-c"]
        subprocess.run(["cc", *flags, Path(__file__).with_name("walk.c")], cwd=folder, check=True)
        subprocess.run(["cc", "-shared", "walk.o", "-o", "walk.so"], cwd=folder, check=True)
        walk = ctypes.CDLL(str(Path(folder, "walk.so"))).walk
    n, count = len(coefficients), ctypes.c_long(len(points))
    sizes = ctypes.c_long(n), ctypes.c_double(n / (2 * np.pi))
    return lambda: walk(points.ctypes, count, table.ctypes, *sizes)


def device_traffic() -> dict[str, float]:
    simulation = _simulation(arch="vulkan")
    simulation.step()
    before = dict(vars(launcher.traffic))
    simulation.step()
    return {name: count - before[name] for name, count in vars(launcher.traffic).items()}


def _simulation(**options: Any) -> cmm.Simulation:
    return cmm.load_case("orszag-tang").simulation(**{"arch": "cpu", "grow": False} | options)


def _step_seconds(simulation: cmm.Simulation, steps: int, summary: Any = np.median) -> float:
    if not simulation.steps:
        simulation.step()
    return float(summary([timed(simulation.step)[0] for _ in range(steps)]))


def main() -> None:
    studies = (
        profile,
        submaps,
        cache,
        grids,
        kernels,
        streaming,
        forward,
        compilation,
        traffic,
    )
    common.run_studies(__doc__, studies)


if __name__ == "__main__":
    main()
