"""Error against seconds, for this package, our own tuned Fourier solvers, Dedalus and Exponax.

It needs the extra `rival`, and for the peers a Python that has the extra `peers`. Compilation,
set-up and the final sampling are excluded for all. References and results are kept in `--out`.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from matplotlib.figure import Figure

import taichi_cmm as cmm

from . import common, references
from .common import ORSZAG_TANG, RESISTIVE, Array, relative_error, show, timed
from .rivals.plane import TunedSpectral
from .rivals.split_fourier import SplitFourier
from .rivals.volume import TunedSpectral3D
from .vlasov import STREAMS_SIZE, streams

OURS, TUNED = "taichi-cmm", "tuned Fourier"
COLOURS = {OURS: "C3", TUNED: "C0", "Dedalus": "C2", "Exponax": "C1"}


@dataclass
class Problem:
    title: str
    model: Callable[[], cmm.Model]
    t_end: float
    scored: str  # the field
    n: int  # the nodes a side at which it is compared
    reference: Callable[[int], Array]
    reference_cells: tuple[int, int]  # the second run shows how well the first has converged
    tuned: Callable[[int], Any]
    cells: dict[str, Sequence[int]]  # for each solver; ours ends with its default
    peer_settings: dict[str, Any] = field(default_factory=dict)


def _orszag_tang(title: str, t_end: float, scored: str, *rest: Any, **losses: float) -> Problem:
    reference_cells, cells = rest
    return Problem(
        title,
        partial(cmm.MHD, **ORSZAG_TANG, **losses),
        t_end,
        scored,
        512,
        partial(references.orszag_tang, t_end=t_end, field=scored, n=512, **losses),
        reference_cells,
        partial(TunedSpectral, **ORSZAG_TANG, **losses),
        cells,
        {"diffusivity": losses.get("viscosity", 0.0)},
    )


PROBLEMS = {
    "ideal": _orszag_tang(
        "Ideal Orszag–Tang: j at t = 0.75",
        0.75,
        "current",
        (864, 648),
        {OURS: (128, 192, 384, 256), TUNED: (144, 216, 288, 432, 512), "Dedalus": (96, 192)},
    ),
    "later": _orszag_tang(
        "Ideal Orszag–Tang: a at t = 1",
        1.0,
        "potential",
        (768, 576),
        {OURS: (64, 128, 192, 256), TUNED: (96, 144, 216, 324), "Dedalus": (64, 128)},
    ),
    "resistive": _orszag_tang(
        "Orszag–Tang, ν = η = 0.01: j at t = 2",
        2.0,
        "current",
        (432, 360),
        {OURS: (128, 192, 256), TUNED: (144, 192, 256), "Dedalus": (96, 128)},
        **RESISTIVE,
    ),
    "filaments": Problem(
        "Euler filaments: ω at t = 8",
        partial(cmm.Euler, vorticity=common.four_modes),
        8.0,
        "vorticity",
        101,
        partial(references.filaments, t_end=8.0, n=101),
        (768, 576),
        partial(TunedSpectral, vorticity=common.four_modes),
        {OURS: (64, 128, 256), TUNED: (128, 256, 432), "Exponax": (128, 256)},
        {"dimension": 2},
    ),
    "streams": Problem(
        "Two streams: f at t = 40",
        lambda: cmm.load_case("two-stream").model,
        40.0,
        "distribution",
        101,
        partial(references.two_streams, t_end=40.0, n=101),
        (512, 384),
        lambda n: SplitFourier((n, n), STREAMS_SIZE, streams(), 0.1),
        {OURS: (64, 96, 128, 256), TUNED: (256, 512, 1024, 2048)},
    ),
    "volume": Problem(
        "Ideal Taylor–Green: ω at t = 2",
        partial(cmm.Euler, size=common.CUBE, velocity=common.taylor_green),
        2.0,
        "vorticity",
        47,
        partial(references.taylor_green, t_end=2.0, n=47),
        (160, 128),
        partial(TunedSpectral3D, velocity=common.taylor_green),
        {OURS: (32, 48, 64), TUNED: (32, 48, 64, 96), "Exponax": (32, 64)},
        {"dimension": 3},
    ),
}


def ours(problem: Problem, cells: int) -> tuple[float, Array]:
    """Only the map grid differs from the default."""
    model = problem.model()
    is_default, grows = cells == problem.cells[OURS][-1], not model.is_phase_space
    options = {} if is_default else {"map_grid": cells, "grow": grows}
    simulation = cmm.Simulation(model, arch="cpu", **options)
    seconds, _ = timed(lambda: simulation.run(problem.t_end))
    return seconds, simulation.sample(problem.scored, problem.n)


def tuned(problem: Problem, cells: int) -> tuple[float, Array]:
    solver = problem.tuned(cells)
    seconds, _ = timed(lambda: solver.run(problem.t_end))
    if isinstance(solver, SplitFourier):
        return seconds, references.resampled(solver.f, problem.n, 2)
    return seconds, solver.sample(problem.scored, problem.n)


def peer(name: str, flags: argparse.Namespace, problem: Problem, cells: int) -> tuple[float, Array]:
    """In a process of its own, with all the cores."""
    script = Path(__file__).parent / "rivals" / f"{name.lower()}_peer.py"
    command, environment = [flags.peers_python, script], dict(os.environ)
    if name == "Dedalus":
        command = [*flags.mpiexec.split(), "-n", str(psutil.cpu_count(logical=False)), *command]
        environment |= {"OMP_NUM_THREADS": "1", "NUMEXPR_MAX_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        output = str(Path(folder, "result.npz"))
        settings = {"cells": cells, "t_end": problem.t_end, "output": output}
        subprocess.run(
            [*command, json.dumps(settings | problem.peer_settings)], env=environment, check=True
        )
        with np.load(output) as result:
            values = result[problem.scored]
            seconds = float(result["seconds"])
    return seconds, references.resampled(values, problem.n, min(values.ndim, 3))


def reference_of(name: str, out: Path) -> tuple[Array, float]:
    """With its distance from a coarser one."""
    problem, path = PROBLEMS[name], out / f"{name}.npy"
    if not path.exists():
        np.save(path, [problem.reference(cells) for cells in problem.reference_cells])
    fine, coarse = np.load(path)
    return fine, relative_error(coarse, fine)


def measure(name: str, flags: argparse.Namespace) -> None:
    problem, (reference, doubt) = PROBLEMS[name], reference_of(name, flags.out)
    solvers = {OURS: ours, TUNED: tuned}
    for other in problem.cells.keys() - solvers.keys() if flags.peers_python else ():
        solvers[other] = partial(peer, other, flags)
    # These compile every kernel: a low threshold brings remaps on at once.
    warm = cmm.Simulation(problem.model(), arch="cpu", map_grid=32, remap_threshold=1e-4)
    warm.run(problem.t_end / 2), tuned(problem, 16), ours(problem, problem.cells[OURS][0])
    entrants = [(solver, cells) for solver in solvers for cells in problem.cells[solver]]
    rounds = []
    for _ in range(flags.rounds):  # in turns, so that all meet the same load
        runs = (solvers[solver](problem, cells) for solver, cells in entrants)
        rounds.append([(relative_error(values, reference), seconds) for seconds, values in runs])
    rows = [
        [*entrant, *map(float, medians)]
        for entrant, medians in zip(entrants, np.median(rounds, 0), strict=True)
    ]
    header = ["solver", "cells", "relative L² error", "seconds", "the tuned solver's ÷ those"]
    table = [[*row, _tuned_seconds(rows, row[2]) / row[3]] for row in rows]
    show(f"{problem.title}. The reference is good to {doubt:.1e}", header, table)
    (flags.out / f"{name}.json").write_text(json.dumps({"doubt": doubt, "rows": rows}))


def _tuned_seconds(rows: Sequence[Sequence[Any]], error: float) -> float:
    """For this error, along its line in the diagram. It is NaN beyond that line's ends."""
    errors, seconds = np.log(sorted(row[2:] for row in rows if row[0] == TUNED)).T
    return float(np.exp(np.interp(np.log(error), errors, seconds, np.nan, np.nan)))


def draw(out: Path) -> None:
    figure = Figure(figsize=(12, 7.2), layout="constrained")
    lines = {}
    for axes, (name, problem) in zip(figure.subplots(2, 3).flat, PROBLEMS.items(), strict=True):
        axes.set(title=problem.title, xlabel="seconds", ylabel="relative L² error")
        if not (out / f"{name}.json").exists():
            continue
        result = json.loads((out / f"{name}.json").read_text())
        for solver, colour in COLOURS.items():
            rows = sorted(row[1:] for row in result["rows"] if row[0] == solver)
            for cells, error, seconds in rows:
                axes.annotate(
                    cells,
                    (seconds, error),
                    (5, 4),
                    textcoords="offset points",
                    size=8,
                    color=colour,
                )
                if solver == OURS and cells == problem.cells[OURS][-1]:
                    (lines["its default"],) = axes.plot(seconds, error, "*", color=colour, ms=15)
            if rows:
                _, errors, times = np.transpose(rows)
                (lines[solver],) = axes.loglog(times, errors, "o-", color=colour, ms=4)
        axes.margins(0.12)
        low = max(axes.get_ylim()[0], 0)
        if result["doubt"] > low:
            lines["the reference's doubt"] = axes.axhspan(low, result["doubt"], color="0.88")
            axes.set_ylim(bottom=low)
        axes.tick_params(which="minor", labelbottom=False, labelleft=True, labelsize=7)
        axes.grid(alpha=0.3)
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=len(lines))
    figure.savefig(out / "work-precision.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"any of {', '.join(PROBLEMS)} (default: all)")
    parser.add_argument("--out", type=Path, default=Path("runs/work-precision"))
    parser.add_argument("--peers-python", help="one that has Dedalus and Exponax")
    parser.add_argument("--mpiexec", default="mpiexec", help="the launcher of Dedalus's MPI")
    parser.add_argument("--rounds", type=int, default=3, help="the median counts")
    flags = parser.parse_args()
    if unknown := set(flags.problems) - set(PROBLEMS):
        parser.error(f"unknown problem {unknown.pop()!r}")
    flags.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", cmm.ResolutionWarning)
    print(common.hardware())
    if not flags.peers_python:
        print("Dedalus and Exponax do not race without --peers-python.", file=sys.stderr)
    for name in flags.problems or PROBLEMS:
        measure(name, flags)
    draw(flags.out)


if __name__ == "__main__":
    main()
