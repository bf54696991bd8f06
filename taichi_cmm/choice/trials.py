"""Compares a device with the CPU on a short run, and remembers the verdict for this machine."""

import contextlib
import hashlib
import json
import platform
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..device import children, kernel_cache
from ..device.backend import Resources
from ..device.devices import Device, UnavailableError, find_devices
from ..files.safe import write_whole
from ..version import __version__

# The relative difference from the CPU that round-off may make. The fields are second derivatives.
AGREEMENT = {"f64": 1e-8, "f32": 5e-3}
TIMEOUT = 300.0  # seconds, for a trial and the compilation of its kernels
CANNOT_START = 2  # a trial's exit status


class MapSize(NamedTuple):
    dimension: int
    cells: int  # along each side of the map

    def __str__(self) -> str:
        return f"a {self.cells}{'²³'[self.dimension - 2]} map"


class Result(NamedTuple):
    answer: list[float]
    seconds: float  # of a step

    def difference(self, reference: "Result") -> float:
        gap = np.subtract(self.answer, reference.answer)
        return float(np.linalg.norm(gap) / np.linalg.norm(reference.answer))


class Trial(NamedTuple):
    results: list[Result]  # of the problems that were finished
    fault: str = ""  # why the others were not
    has_started: bool = True


class Verdict(NamedTuple):
    speedup: float = 0.0  # of a step, over the CPU's
    fault: str = ""


def run(
    device: Device,
    precision: str,
    problems: Sequence[MapSize],
    threads: int,
    timeout: float = TIMEOUT,
) -> Trial:
    order, pipe = json.dumps([device, precision, problems]), subprocess.PIPE
    streams = {"stdout": pipe, "stderr": pipe, "text": True, "errors": "replace"}
    with children.start("trial", order, threads=threads, **streams) as child:
        try:
            output, errors = child.communicate(timeout=timeout)
            last_words = errors.strip().rpartition("\n")[2].rstrip(".")
            fault = f"fails with status {child.returncode}: {last_words}"
        except subprocess.TimeoutExpired:
            child.kill()
            output, fault = child.communicate()[0], f"takes more than {timeout:.0f} s"
        finally:
            child.kill()
    lines = (line for line in output.splitlines() if line.startswith("{") and line.endswith("}"))
    results = [Result(**json.loads(line)) for line in lines]
    return Trial(results, fault if child.returncode else "", child.returncode != CANNOT_START)


def judge(gpu: Resources, problem: MapSize) -> Verdict:
    """A device that does not start gets no verdict, since it may only be busy."""
    trial = run(gpu.device, gpu.precision, [problem], gpu.threads)
    if not trial.has_started:
        raise UnavailableError(f"the trial of {gpu.device} {trial.fault}")
    if trial.fault:
        verdict = Verdict(fault=f"its trial {trial.fault}")
    else:
        reference = run(find_devices("cpu")[0], gpu.precision, [problem], gpu.threads)
        if reference.fault:
            raise UnavailableError(f"the trial of the CPU {reference.fault}")
        found, expected = trial.results[0], reference.results[0]
        verdict = Verdict(expected.seconds / found.seconds)
        if not (gap := found.difference(expected)) < AGREEMENT[gpu.precision]:
            verdict = Verdict(fault=f"it differs from the CPU by {gap:.0e}")
    path = _path(gpu, problem)
    _known[path] = verdict
    with contextlib.suppress(OSError):  # the next process then tries again
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, json.dumps(verdict).encode())
    return verdict


_known: dict[Path, Verdict] = {}  # this process's own, in case the folder cannot be written to


def remembered(gpu: Resources, problem: MapSize) -> Verdict | None:
    path = _path(gpu, problem)
    try:
        speedup, fault = json.loads(path.read_bytes())
        return Verdict(float(speedup), str(fault))
    except (OSError, ValueError, TypeError):
        return _known.get(path)


def forget() -> None:
    _known.clear()
    shutil.rmtree(_folder(), ignore_errors=True)


def _folder() -> Path:
    return kernel_cache.folder() / "taichi-cmm-verdicts"


def _path(gpu: Resources, problem: MapSize) -> Path:
    """Its name covers all that a verdict depends on. Machines may share the folder."""
    device = gpu.device.arch, gpu.device.name, gpu.device.driver
    key = __version__, platform.node(), *device, gpu.precision, gpu.threads, gpu.sharers, *problem
    return _folder() / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.json"
