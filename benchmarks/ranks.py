"""What MPI ranks gain in memory and time, what they send, and an estimate for a cluster."""

import collections
import contextlib
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import taichi_cmm as cmm
from taichi_cmm import cli
from taichi_cmm.device import parallel
from taichi_cmm.solver import memory as estimate
from taichi_cmm.solver.step import restarted

from . import common, shared_runs
from .common import CUBE, Array, show

LATENCY, BANDWIDTH = 5e-6, 1e9  # seconds a message, and bytes a second, for each rank
TRACERS = {"dye": "sin(x)", "ink": {"initial": "cos(y)", "diffusivity": 0.01}}
MODELS: dict[str, tuple[Callable[[], cmm.Model], int]] = {
    "MHD, volume": (lambda: cmm.MHD(size=CUBE, **common.ORSZAG_TANG_3D), 64),
    "Euler, volume": (lambda: cmm.Euler(size=CUBE, velocity=common.taylor_green), 80),
    "resistive, volume": (
        lambda: cmm.MHD(size=CUBE, **common.ORSZAG_TANG_3D, **common.RESISTIVE),
        64,
    ),
    "MHD, plane": (lambda: cmm.MHD(**common.ORSZAG_TANG), 1024),
    "resistive, plane": (lambda: cmm.MHD(**common.ORSZAG_TANG, **common.RESISTIVE), 1024),
    "Euler and tracers, plane": (
        lambda: cmm.Euler(vorticity=common.four_modes, tracers=TRACERS),
        1024,
    ),
    "Vlasov": (lambda: cmm.load_case("two-stream").model, 1024),
}


def equality() -> None:
    """Fields, diagnostics, snapshots and particles, through remaps and a resume."""
    script = [sys.executable, "-m", "mpi4py", "-m", shared_runs.__name__]
    with tempfile.TemporaryDirectory() as folder:
        for ranks in (1, 2, 3, 4):
            subprocess.run([*_launcher(ranks), *script, f"{folder}/{ranks}"], check=True)

        def largest(name: str, ranks: int) -> float:
            runs = (Path(folder, str(n), name) for n in (1, ranks))
            return float(np.max(list(shared_runs.differences(*runs).values())))

        rows = [[name, *(largest(name, n) for n in (2, 3, 4))] for name in shared_runs.cases()]
    show("The largest difference from one process", ["", "2 ranks", "3", "4"], rows)


def memory() -> None:
    """The command as a user gives it, through a remap. An idle process runs it on a tiny map."""
    _on(2, whole_run, cells=16)  # compiles
    rows, alone = [], 0.0
    for ranks in (1, 4, 8):
        idle, peak = (_on(ranks, whole_run, cells=cells)["GB"] for cells in (16, 96))
        alone = alone or peak - idle
        expected = _expected(cmm.load_case("orszag-tang-3d").simulation(map_grid=16), 6, ranks)
        rows.append([ranks, peak, idle, (peak - idle) / alone, expected])
    header = ["ranks", "GB of the largest", "idle", "less idle, ÷ one process", "GB expected"]
    show("3D Orszag-Tang on a 96 map, to t = 0.6", header, rows)


def estimates() -> None:
    """The memory that a run is expected to need, over what it takes."""
    rows = []
    for name, (make, cells) in MODELS.items():
        small = cmm.Simulation(make(), arch="cpu", map_grid=16)
        found = [
            (_on(n, short_run, name=name)["GB"], _expected(small, cells // 16, n)) for n in (1, 4)
        ]
        rows.append([name, cells, *(x for used, due in found for x in (used, due / used))])
    header = ["", "map", "GB alone", "expected ÷ that", "GB on 4 ranks", "expected ÷ that"]
    show("The peak of the largest rank", header, rows)


def speed() -> None:
    """Two processes that share nothing show what the machine's cores can give at best.

    Other work on a machine only ever adds time, so the quickest of five turns counts.
    """
    rows = []
    for name, cells in (("MHD, volume", 64), ("MHD, plane", 1024)):
        turns = []
        for _ in range(5):
            one, two = (_on(n, steps, name=name, cells=cells)["seconds"] for n in (1, 2))
            apart = _on(2, steps, name=name, cells=cells, is_shared=False)["seconds"]
            turns.append([one, two, apart / 2])
        ratios, (one, *shared) = [one / two for one, two, _ in turns], np.min(turns, 0)
        rows.append([name, cells, one, *(one / shared), *np.percentile(ratios, [0, 50, 100])])
    header = ["", "map", "seconds a step", "speed-up on 2 ranks", "of 2 separate runs"]
    header += ["turn by turn: least", "median", "most"]
    show("Single-thread ranks", header, rows)


def cluster() -> None:
    """Ranks share the cores, so each one's work is its CPU time outside MPI."""
    found = {n: _on(n, steps, name="MHD, volume", cells=64) for n in (1, 2, 4, 8, 16)}
    keys = ["work", "MB", "messages", "reductions"]
    rows = [[n, *(r[key] for key in keys), found[1]["work"] / r["work"]] for n, r in found.items()]
    header = ["ranks", "CPU seconds", "MB sent", "messages", "reductions", "speed-up of the work"]
    show("A step of the busiest rank, on a 64 map", header, rows)


def forecast() -> None:
    """A slab of a 512 map has 8 rows on 64 ranks, and one on 512. Slabs of 8 and 4 rows are
    measured here, with nearly all feet on other ranks, as they would be there.

    Two cross-sections tell what grows with a slab's area from what each call and message costs.
    """

    def at_512(ranks: int) -> dict[str, Array]:
        """Each measure's fixed part, and the rest."""
        shapes = (64, 64, 64), (64, 128, 128)
        small, large = (_on(ranks, steps, name="MHD, volume", cells=c, drift=9.0) for c in shapes)
        slopes = {key: (large[key] - small[key]) / 3 for key in small}
        return {key: np.array([small[key] - slope, 64 * slope]) for key, slope in slopes.items()}

    one, eight, four = map(at_512, (1, 8, 16))
    alone, rows = float(one["work"] @ [1, 8]), []
    for ranks in (64, 512):
        more = (512 / ranks - 8) / 4  # a measure is linear in a slab's rows
        work, sent = (eight[k][1] + more * (eight[k][1] - four[k][1]) for k in ("work", "MB"))
        work += max(four["work"][0], 0) * ranks / 16
        messages, reductions = (four[key] @ [1, 1 / 64] for key in ("messages", "reductions"))
        messages = messages * ranks / 16 + reductions * 2 * math.log2(ranks)
        network = 1e6 * sent / BANDWIDTH + messages * LATENCY
        rows.append([ranks, work, sent, messages, network, alone / (work + network)])
    header = ["ranks", "CPU seconds", "MB sent", "messages", "network seconds", "speed-up"]
    show(f"An estimate for a 512 map, whose step takes one core {alone:.0f} s", header, rows)


def whole_run(cells: int) -> dict[str, float]:
    """Its last figure is a slice: rendering a volume would set the peak of an idle process."""
    with _shared_folder() as out:
        options = f"--map-grid {cells} --t-end 0.6 --arch cpu --no-gui --no-volume --out {out}"
        if status := cli.main(["run", "orszag-tang-3d", *options.split()]):
            raise SystemExit(status)
    return {"GB": parallel.world().max(common.peak_gigabytes())}


def short_run(name: str) -> dict[str, float]:
    """Through a remap, a row of diagnostics and a checkpoint."""
    world, (make, cells) = parallel.join_launched_ranks(), MODELS[name]
    simulation = cmm.Simulation(make(), arch="cpu", map_grid=cells, memory_budget="1kB")
    for _ in range(4):
        simulation.step()
    simulation.stepper.remap()
    with _shared_folder() as out:
        cmm.record(simulation, simulation.time + simulation.dt, out)
    return {"GB": world.max(common.peak_gigabytes())}


def steps(name: str, cells: Any, is_shared: bool = True, drift: float = 0.0) -> dict[str, float]:
    """The mean of eight, once the head has moved the fluid by about a thirtieth of the box.

    With a `drift`, it has moved it by so many cells along x as well.
    """
    warnings.simplefilter("ignore", cmm.ResolutionWarning)
    world = parallel.join_launched_ranks() if is_shared else parallel.world()
    simulation = cmm.Simulation(MODELS[name][0](), arch="cpu", map_grid=cells, remap="off")
    for _ in range(8):
        simulation.step()
    if drift:
        table = simulation.state.stacks[0].head.tables[0]
        shifted = table.coefficients()
        shifted[..., 0] += drift * table.grid.spacing[0]
        table.set_coefficients(shifted)
        simulation.stepper.state = restarted(simulation.evaluator.problem, simulation.state)
        for _ in range(4):
            simulation.step()
    counts = _count_messages(world)
    started = time.perf_counter(), time.process_time()
    for _ in range(8):
        simulation.step()
    spent = {"seconds": time.perf_counter() - started[0], "work": time.process_time() - started[1]}
    spent["work"] -= counts["waiting"]
    spent |= {key: counts[key] for key in ("MB", "messages", "reductions")}
    return {key: world.max(value) / 8 for key, value in spent.items()}


@contextlib.contextmanager
def _shared_folder() -> Iterator[Path]:
    world = parallel.join_launched_ranks()
    yield (out := Path(tempfile.gettempdir(), f"taichi-cmm-{world.of_root(os.getpid())}"))
    world.barrier()
    if world.is_root:
        shutil.rmtree(out)


def _count_messages(world: Any) -> dict[str, float]:
    counts = collections.defaultdict[str, float](float)

    def sent(sizes: Any) -> None:
        counts["MB"] += float(np.sum(sizes)) / 1e6
        counts["messages"] += int(np.count_nonzero(sizes))

    def watch(method: str, note: Callable[..., None]) -> None:
        call = getattr(world, method)

        def watched(*arguments: Any) -> Any:
            note(*arguments)
            started, result = time.process_time(), call(*arguments)
            counts["waiting"] += time.process_time() - started
            return result

        setattr(world, method, watched)

    if world.size > 1:
        watch("swap", lambda array, parts, *_: sent(np.delete(parts, world.rank) * array.itemsize))
        watch("exchange", lambda outgoing, _: sent([array.nbytes for _, array in outgoing]))
        watch("_reduced", lambda *_: counts.update(reductions=counts["reductions"] + 1))
    return counts


def _expected(small: cmm.Simulation, factor: int, ranks: int) -> float:
    """Gigabytes, on grids so many times as fine."""
    return estimate.needs(small.model, small.numerics.scaled(factor), ranks).bytes(8) / 1e9


def _on(ranks: int, function: Callable[..., Any], **arguments: Any) -> dict[str, float]:
    return common.child(function, 1, _launcher(ranks), **arguments)


def _launcher(ranks: int) -> list[str]:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return [shutil.which("mpiexec", path=path) or "mpiexec", "-n", str(ranks)]


if __name__ == "__main__":
    common.run_studies(__doc__, (equality, memory, estimates, speed, cluster, forecast))
