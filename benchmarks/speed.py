"""Races against Dedalus and the spectral baseline, at equal accuracy and on the same cores.

Each rival runs at the cheapest settings found that still meet the accuracy, and its error is
printed beside its time. It needs the extra `rival`. Compilation and set-up are excluded for all.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import taichi_cmm as cmm

from . import common
from .common import Array, show
from .rivals.plane import TunedSpectral as Spectral

MHD_MODES = {"spectral": 288, "dedalus": 192}
DEDALUS_STEP = ("0.17", "SBDF3")  # dt times the modes, and the time stepper
EULER_SETTINGS = {"map_grid": 96, "sample_grid": 512, "velocity_cutoff": 0.9, "cfl": 0.8}
EULER_REFERENCE = {
    "map_grid": 384,
    "sample_grid": 1536,
    "velocity_cutoff": 0.9,
    "cfl": 1.25,
    "remap_threshold": 0.005,
}
# No spectral grid within reach resolves the filaments, so its time is only a lower bound.
EULER_MODES = 768


def orszag_tang(flags: argparse.Namespace) -> None:
    reference = Spectral(768, **common.ORSZAG_TANG).run(0.75).sample("current", 512)
    model = cmm.MHD(**common.ORSZAG_TANG)
    rivals = {
        "taichi-cmm, default": lambda: cmm.Simulation(model, arch="cpu"),
        f"spectral, {MHD_MODES['spectral']}²": lambda: Spectral(
            MHD_MODES["spectral"], **common.ORSZAG_TANG
        ),
    }
    for make in rivals.values():
        make().run(0.75)  # compiles every kernel
    results: dict[str, tuple[float, int, Array]] = {}
    for _ in range(flags.rounds):  # in turns, so that all meet the same load
        heat = {name: _race(make, 0.75, "current", 512) for name, make in rivals.items()}
        if dedalus := _dedalus(flags):
            heat[f"Dedalus, {MHD_MODES['dedalus']} modes"] = dedalus
        print("Seconds:", ", ".join(f"{name} {r[0]:.1f}" for name, r in heat.items()), flush=True)
        results = {k: min(v, results.get(k, v), key=lambda r: r[0]) for k, v in heat.items()}
    _show_race("Orszag-Tang to t = 0.75, error of j at most 0.075", results, reference)


def euler(flags: argparse.Namespace) -> None:
    model = cmm.Euler(vorticity=common.four_modes)
    # This run also compiles every kernel that the race needs.
    reference = (
        cmm.Simulation(model, arch="cpu", **EULER_REFERENCE).run(8).sample("vorticity", 2048)
    )
    rivals = {
        "taichi-cmm": lambda: cmm.Simulation(model, arch="cpu", **EULER_SETTINGS),
        f"spectral, {EULER_MODES}²": lambda: Spectral(EULER_MODES, common.four_modes),
    }
    Spectral(16, common.four_modes).run(0.1)
    results = {name: _race(make, 8, "vorticity", 2048, True) for name, make in rivals.items()}
    _show_race("Euler to t = 8 and sampled on 2048², error of ω at most 0.01", results, reference)


def whole_runs(flags: argparse.Namespace) -> None:
    """The scene as a user runs it, with start-up, diagnostics, the run folder and figures."""
    clones = [Path(__file__).parent.parent, *([flags.against] if flags.against else [])]
    rows = []
    with tempfile.TemporaryDirectory() as caches:
        for label in ("first run", "again", *flags.options):
            options = label if label.startswith("-") else ""
            results = []
            for number, clone in enumerate(clones):
                cache = Path(caches, str(number))
                if label == "again":  # the command, since the first release's scenes saved no cache
                    _scene(clone, cache, "--t-end 0.02 --remap-threshold 1e-12", as_command=True)
                results.append(_scene(clone, cache, options))
            rows.append(
                [
                    label,
                    *results[0],
                    *np.divide(results[0], results[1:] or np.empty((0, 3))).ravel(),
                ]
            )
    header = ["seconds", "GB of memory", "GB stored"]
    show(
        "The Orszag-Tang scene",
        ["", *header, *(f"{h}, ÷ other" for h in header * len(clones[1:]))],
        rows,
    )


def _scene(clone: Path, cache: Path, options: str, as_command: bool = False) -> list[float]:
    start = (
        ["-m", "taichi_cmm", "run", "orszag-tang"]
        if as_command
        else [clone / "scenes" / "orszag_tang.py"]
    )
    command = [sys.executable, *start, "--no-gui", "--arch", "cpu", *options.split()]
    environment = os.environ | {"PYTHONPATH": str(clone), "TI_OFFLINE_CACHE_FILE_PATH": str(cache)}
    with tempfile.TemporaryDirectory() as folder:
        with subprocess.Popen(command, cwd=folder, env=environment, stdout=sys.stderr) as process:
            seconds, (_, status, usage) = common.timed(lambda: os.wait4(process.pid, 0))
        if status:
            raise SystemExit(f"the scene failed with {options}")
        stored = sum(file.stat().st_size for file in Path(folder).rglob("*"))
    return [seconds, usage.ru_maxrss / 1e6, stored / 1e9]


def _race(
    make: Callable[[], Any], t_end: float, field: str, n: int, timed_sampling: bool = False
) -> tuple[float, int, Array]:
    solver = make()
    running, _ = common.timed(lambda: solver.run(t_end))
    sampling, values = common.timed(lambda: solver.sample(field, n))
    return running + timed_sampling * sampling, solver.steps, values


def _dedalus(flags: argparse.Namespace) -> tuple[float, int, Array] | None:
    python = flags.dedalus_python
    if subprocess.run(
        [python, "-c", "import dedalus"], capture_output=True, check=False
    ).returncode:
        print(f"\nDedalus does not race: {python} cannot import it (see docs/performance.md).")
        return None
    with tempfile.TemporaryDirectory() as folder:
        output, script = (
            Path(folder, "result.npz"),
            Path(__file__).parent / "rivals" / "dedalus_peer.py",
        )
        launcher = [*flags.mpiexec.split(), "-n", str(psutil.cpu_count(logical=False))]
        arguments = [str(MHD_MODES["dedalus"]), *DEDALUS_STEP, "0.75", str(output)]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "NUMEXPR_MAX_THREADS": "1"}
        subprocess.run([*launcher, python, script, *arguments], env=environment, check=True)
        with np.load(output) as result:
            return float(result["seconds"]), int(result["steps"]), result["current"]


def _show_race(title: str, results: dict[str, tuple[float, int, Array]], reference: Array) -> None:
    ours = next(iter(results.values()))[0]
    rows = [
        [name, common.relative_error(values, reference), steps, seconds, f"{seconds / ours:.2f}"]
        for name, (seconds, steps, values) in results.items()
    ]
    show(title, ["", "relative L² error", "steps", "seconds", "÷ the first"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dedalus-python", default=sys.executable, help="one that has Dedalus")
    parser.add_argument("--mpiexec", default="mpiexec", help="the launcher of Dedalus's MPI")
    parser.add_argument("--rounds", type=int, default=3, help="of Orszag-Tang; the best counts")
    parser.add_argument("--against", type=Path, help="another clone, to compare whole runs with")
    longer = ["--t-end 4", "--preset accurate --t-end 2"]
    parser.add_argument("--options", nargs="*", default=longer, help="of further whole runs")
    flags, studies = common.choose_studies(parser, (orszag_tang, euler, whole_runs))
    warnings.simplefilter("ignore", cmm.ResolutionWarning)
    print(common.hardware())
    for study in studies:
        study(flags)


if __name__ == "__main__":
    main()
