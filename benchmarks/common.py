"""Problems, measures and output that the studies share."""

import argparse
import json
import os
import platform
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import taichi_cmm as cmm
from taichi_cmm.device import parallel
from taichi_cmm.drawing import picture
from taichi_cmm.drawing.scale import Scale
from taichi_cmm.grid import Grid
from taichi_cmm.models.fields import Style

Array = np.ndarray[Any, Any]

ORSZAG_TANG = {
    "vorticity": lambda x, y: 2 * (np.cos(x) + np.cos(y)),
    "potential": lambda x, y: 2 * np.cos(x) + np.cos(2 * y),
}
RESISTIVE = {"viscosity": 0.01, "resistivity": 0.01}
# Orszag-Tang's amplitudes, so its turnover time, but none of its symmetries.
ASYMMETRIC = {
    "vorticity": lambda x, y: (
        2 * (np.cos(x + 1.4) + np.cos(y + 0.5)) + 0.8 * np.sin(2 * x - y + 0.3)
    ),
    "potential": lambda x, y: 2 * np.cos(x + 0.9) + np.cos(2 * y + 2.3) + 0.4 * np.cos(x + y + 4.1),
}


# A lattice of islands, with a push that brings pairs of them together
ISLANDS = {"potential": "cos(x + y) - cos(x - y)", "stream_function": "0.1*(cos(x) - cos(y))"}
CUBE = (2 * np.pi,) * 3


def taylor_green(x: Array, y: Array, z: Array) -> tuple[Array, ...]:
    return np.sin(x) * np.cos(y) * np.cos(z), -np.cos(x) * np.sin(y) * np.cos(z), 0 * x


ORSZAG_TANG_3D = {
    "velocity": lambda x, y, z: (-2 * np.sin(y), 2 * np.sin(x), 0 * z),
    "magnetic_field": lambda x, y, z: (
        0.8 * (np.sin(z) - 2 * np.sin(2 * y)),
        0.8 * (2 * np.sin(x) + np.sin(z)),
        0.8 * (np.sin(x) + np.sin(y)),
    ),
}
# About its amplitudes, with no symmetry, and with helicity of each kind.
ASYMMETRIC_3D = {
    "velocity": lambda x, y, z: (
        -1.8 * np.sin(y + 0.5) + 0.7 * np.cos(y - z + 0.3),
        1.7 * np.sin(x + 1.4) + 0.6 * np.cos(2 * z + 1.1),
        0.8 * np.sin(x - y + 2.2) + 0.5 * np.cos(y),
    ),
    "magnetic_field": lambda x, y, z: (
        -1.4 * np.sin(2 * y + 2.3) + 0.9 * np.sin(z + 0.4),
        1.5 * np.sin(x + 0.9) + 0.9 * np.cos(z) + 0.3 * np.cos(x + z + 4.1),
        0.8 * np.cos(x + 0.6) + 0.7 * np.sin(x + y + 1.9),
    ),
}


def four_modes(x: Array, y: Array) -> Array:
    return np.cos(x) + np.cos(y) + 0.6 * np.cos(2 * x) + 0.2 * np.cos(3 * x)


def swirl_solution(x: Array, y: Array, t: float) -> Array:
    return np.exp(-((np.cos(y) - np.cos(x)) ** 2) / ((t - 0.5) ** 2 + 0.1))


def relative_error(values: Array, reference: Array) -> float:
    return float(np.linalg.norm(values - reference) / np.linalg.norm(reference))


def orders(errors: Sequence[Any]) -> Array:
    """Of convergence, between runs that each halve the step."""
    return -np.diff(np.log2(errors), axis=0)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def child(
    function: Callable[..., Any], threads: int, prefix: Sequence[Any] = (), **arguments: Any
) -> dict[str, float]:
    """What a study's function returns in a process of its own."""
    module = Path(function.__code__.co_filename).stem
    call = f"{module}.{function.__name__}(**{arguments})"
    code = f"from benchmarks import common, {module}; common.report({call})"
    environment = os.environ | {"TAICHI_CMM_THREADS": str(threads)}
    output = subprocess.check_output([*prefix, sys.executable, "-c", code], env=environment)
    return json.loads(output.splitlines()[-1])


def report(result: dict[str, float]) -> None:
    if parallel.world().is_root:
        print(json.dumps(result))


def peak_gigabytes() -> float:
    """On Linux. Its `getrusage` would count the parent's memory too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    cells = [[f"{c:.3g}" if isinstance(c, float) else str(c) for c in line] for line in lines]
    print(f"\n### {title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in cells), flush=True)


def draw(axes: Any, title: str, values: Array, grid: Grid, signed: bool = False) -> None:
    scale = Scale.fitting(Style("", signed), values)
    picture.draw(axes, picture.Picture(values, grid, "", scale, heading=title))


def measured(solution: cmm.Solution, n: int | None = None) -> tuple[Any, Any]:
    """The fields that diagnostics are made of, and their grid's transform."""
    fields = solution.evaluator.fields(solution.grid(n), solution.model.measured)
    return fields, fields.fourier


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(":")[1].strip() for line in lines if "model name" in line), None)
    return f"{name or platform.processor()}, {psutil.cpu_count()} cores, {platform.system()}"


def choose_studies(
    parser: argparse.ArgumentParser, studies: Sequence[Callable[..., None]]
) -> tuple[argparse.Namespace, list[Callable[..., None]]]:
    """Parse the command line, on which studies can be named; by default all run."""
    named = {study.__name__: study for study in studies}
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(named)} (default: all)")
    flags = parser.parse_args()
    if unknown := set(flags.studies) - set(named):
        parser.error(f"unknown study {unknown.pop()!r}; choose from {', '.join(named)}")
    return flags, [named[name] for name in flags.studies or named]


def run_studies(description: str | None, studies: Sequence[Callable[[], None]]) -> None:
    """The command line of a benchmark that has no flags."""
    _, chosen = choose_studies(argparse.ArgumentParser(description=description), studies)
    warnings.simplefilter("ignore", cmm.ResolutionWarning)
    print(hardware())
    for study in chosen:
        study()
