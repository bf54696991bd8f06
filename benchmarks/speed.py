"""Ratios of time, each the median over runs made in turns. The races need the extra `rival`.

They exclude compilation and set-up. `work_precision` has the errors of these settings, and others.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import taichi_cmm as cmm

from . import common
from .common import ORSZAG_TANG, RESISTIVE, Array, show
from .rivals.plane import TunedSpectral as Spectral

COMMAND = ["-m", "taichi_cmm", "run", "orszag-tang"]
TIMED = """
import time, warnings, taichi_cmm as cmm
warnings.simplefilter("ignore")
for t_end in {ends}:  # the first loads the kernels
    simulation = cmm.load_case({case!r}).simulation(arch="cpu", **{options})
    started = time.perf_counter()
    simulation.run(t_end)
print(time.perf_counter() - started)
"""
STEPS = """
import time, numpy as np, taichi_cmm as cmm
simulation = cmm.load_case("taylor-green").simulation(arch="cpu", grow=False).run(1)
times = [time.perf_counter()]
simulation.run(3, lambda _: times.append(time.perf_counter()))
print(np.median(np.diff(times)))
"""


def ideal(flags: argparse.Namespace) -> None:
    """288² is the cheapest quick size whose error of j is below 0.075, as the default's is."""
    model = cmm.MHD(**ORSZAG_TANG)
    solvers = {
        "taichi-cmm": lambda: cmm.Simulation(model, arch="cpu"),
        "in f32": lambda: cmm.Simulation(model, arch="cpu", precision="f32"),
        "spectral, 288²": lambda: Spectral(288, **ORSZAG_TANG),
    }
    _race("Ideal Orszag-Tang to t = 0.75", solvers, 0.75, flags.rounds)


def resistive(flags: argparse.Namespace) -> None:
    model = cmm.MHD(**ORSZAG_TANG, **RESISTIVE)
    solvers = {
        "taichi-cmm": lambda: cmm.Simulation(model, arch="cpu"),
        "in f32": lambda: cmm.Simulation(model, arch="cpu", precision="f32"),
        "spectral, 256²": lambda: Spectral(256, **ORSZAG_TANG, **RESISTIVE),
    }
    _race("Resistive Orszag-Tang to t = 2", solvers, 2, flags.rounds)


def volume(flags: argparse.Namespace) -> None:
    model = cmm.load_case("taylor-green").model
    solvers = {
        "taichi-cmm": lambda: cmm.Simulation(model, arch="cpu"),
        "in f32": lambda: cmm.Simulation(model, arch="cpu", precision="f32"),
    }
    _race("Taylor-Green to t = 3", solvers, 3, flags.rounds)


def volume_step(flags: argparse.Namespace) -> None:
    """The median step of Taylor-Green on its final grids."""
    _race_clones("A step of Taylor-Green", STEPS, flags)


def small_steps(flags: argparse.Namespace) -> None:
    """So small a map shows what Python and the launches cost."""
    options = {"map_grid": 16, "max_dt": 2e-4}
    program = TIMED.format(case="orszag-tang", options=options, ends=(0.1, 0.1))
    _race_clones("500 steps on a 16² map", program, flags)


def stirred(flags: argparse.Namespace) -> None:
    program = TIMED.format(case="stirred-turbulence", options={}, ends=(0.05, 5))
    _race_clones("A stirred volume to t = 5", program, flags)


def whole_runs(flags: argparse.Namespace) -> None:
    """The scene as a user runs it, with start-up, diagnostics, the run folder and figures."""
    with tempfile.TemporaryDirectory() as caches:
        clones = {clone: Path(caches, str(n)) for n, clone in enumerate(_clones(flags))}
        cold = [_scene(clone, cache, "") for clone, cache in clones.items()]
        for clone, cache in clones.items():  # the scenes of the first releases saved no kernels
            _scene(clone, cache, "--t-end 0.8 --remap-threshold 0.001", COMMAND)
        runs = {"the first, which compiles": [cold]}
        for options in flags.options:
            runs[options or "again"] = [
                [_scene(clone, cache, options) for clone, cache in clones.items()]
                for _ in range(flags.rounds)
            ]
    rows = [
        [label, *np.median(turns[:, 0], 0), *np.median(turns[:, :1] / turns[:, 1:], 0).ravel()]
        for label, turns in zip(runs, map(np.array, runs.values()), strict=True)
    ]
    header = ["seconds", "GB of memory", "GB stored"]
    ratios = [f"{name}, ÷ the other's" for name in header * (len(clones) - 1)]
    show("The Orszag-Tang scene", ["", *header, *ratios], rows)


def _race_clones(title: str, program: str, flags: argparse.Namespace) -> None:
    def seconds(clone: Path) -> float:
        return float(subprocess.check_output([sys.executable, "-c", program], cwd=clone))

    turns = np.array([list(map(seconds, _clones(flags))) for _ in range(flags.rounds)])
    _show_ratios(title, ["this clone", "the other"], turns)


def _clones(flags: argparse.Namespace) -> list[Path]:
    return [Path(__file__).parent.parent, *([flags.against] if flags.against else [])]


def _scene(clone: Path, cache: Path, options: str, start: Sequence[str] = ()) -> list[float]:
    start = start or [str(clone / "scenes" / "orszag_tang.py")]
    command = [sys.executable, *start, "--no-gui", "--arch", "cpu", *options.split()]
    environment = os.environ | {"PYTHONPATH": str(clone), "TI_OFFLINE_CACHE_FILE_PATH": str(cache)}
    with tempfile.TemporaryDirectory() as folder:
        with subprocess.Popen(command, cwd=folder, env=environment, stdout=sys.stderr) as process:
            seconds, (_, status, usage) = common.timed(lambda: os.wait4(process.pid, 0))
        if status:
            raise SystemExit(f"the scene failed with {options}")
        stored = sum(file.stat().st_size for file in Path(folder).rglob("*"))
    return [seconds, usage.ru_maxrss / 1e6, stored / 1e9]


def _race(title: str, solvers: dict[str, Callable[[], Any]], t_end: float, rounds: int) -> None:
    def seconds(make: Callable[[], Any]) -> float:
        solver = make()
        return common.timed(lambda: solver.run(t_end))[0]

    # The first round compiles every kernel.
    turns = np.array([list(map(seconds, solvers.values())) for _ in range(1 + rounds)])
    _show_ratios(title, list(solvers), turns[1:])


def _show_ratios(title: str, names: list[str], turns: Array) -> None:
    ratios = turns / turns[:, :1]
    columns = np.median(turns, 0), np.median(ratios, 0), ratios.min(0), ratios.max(0)
    show(title, ["", "seconds", "÷ the first", "least", "most"], zip(names, *columns, strict=False))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="the median counts")
    parser.add_argument("--against", type=Path, help="another clone, to compare with")
    parser.add_argument("--options", nargs="*", default=["", "--t-end 4"], help="of whole runs")
    flags, studies = common.choose_studies(
        parser, (ideal, resistive, volume, volume_step, small_steps, stirred, whole_runs)
    )
    warnings.simplefilter("ignore", cmm.ResolutionWarning)
    print(common.hardware())
    for study in studies:
        study(flags)


if __name__ == "__main__":
    main()
