"""Quasi-geostrophic layers, against linear theory and pyqg.

All but the first study need pyqg: in this Python, or in the one that `PYQG_PYTHON` names.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.signal

import taichi_cmm as cmm

from . import common
from .brackets import stretching
from .common import Array, relative_error, show

DAY, SIZE = 86400.0, 1e6
# pyqg's own example, with a deformation radius of 15 km
TWO: dict[str, Any] = {
    "size": SIZE,
    "depths": [500, 2000],
    "reduced_gravity": [0.005625],
    "coriolis": 1e-4,
    "beta": 1.5e-11,
    "layer_flows": [[0.025, 0], [0, 0]],
    "bottom_drag": 5.787e-7,
}
THREE: dict[str, Any] = {
    "size": SIZE,
    "depths": [400, 1100, 2500],
    "reduced_gravity": [0.025, 0.012],
    "coriolis": 1e-4,
    "beta": 1.6e-11,
    "layer_flows": [[0.06, 0], [0.02, 0], [0, 0]],
    "bottom_drag": 1e-7,
}
_K = 2 * math.pi / SIZE
EDDIES = [
    lambda x, y: 1e-5 * (np.cos(_K * (2 * x + y) + 1) + 0.7 * np.sin(_K * (x - 3 * y))),
    lambda x, y: 4e-6 * (np.sin(_K * (x + 2 * y) + 2) + 0.5 * np.cos(3 * _K * x)),
    lambda x, y: 1e-6 * np.cos(_K * (2 * x - y) + 0.4),
]


def unstable_wave(ocean: dict[str, Any], mode: tuple[int, int]) -> tuple[complex, list[str]]:
    """The complex frequency of the fastest-growing wave with so many periods, and its faint q."""
    kx, ky = 2 * np.pi * np.array(mode) / ocean["size"]
    matrix = stretching(ocean["depths"], ocean["reduced_gravity"], ocean["coriolis"])
    (u, v), k2 = np.transpose(ocean["layer_flows"]), kx**2 + ky**2
    across = ky * (matrix @ v) + kx * (ocean["beta"] + matrix @ u)
    across = across + 1j * ocean["bottom_drag"] * k2 * np.eye(len(u))[-1]
    inverse = np.linalg.inv(k2 * np.eye(len(u)) + matrix)
    frequencies, shapes = np.linalg.eig(np.diag(kx * u + ky * v) - across[:, None] * inverse)
    best = frequencies.imag.argmax()
    waves = [f"{1e-13 * abs(q)}*cos({kx}*x + {ky}*y + {np.angle(q)})" for q in shapes[:, best]]
    return complex(frequencies[best]), waves


def growth_error(ocean: dict[str, Any], mode: tuple[int, int], **options: Any) -> float:
    """Over three e-foldings."""
    frequency, waves = unstable_wave(ocean, mode)
    model = cmm.QuasiGeostrophic(**ocean, potential_vorticity=waves)
    simulation = cmm.Simulation(model, arch="cpu", **options)
    first, last = (simulation.run(t).diagnostics()["total_energy"] for t in (0, 3 / frequency.imag))
    return math.log(last / first) / 6 - 1


def growth() -> None:
    oceans = {
        "two layers without β": TWO | {"beta": 0, "bottom_drag": 0},
        "with β": TWO | {"bottom_drag": 0},
        "with β and drag": TWO,
        "with a flow along y": TWO | {"layer_flows": [[0.02, 0.02], [0, -0.01]]},
    }
    rows = [[name, f"{growth_error(ocean, (7, 1)):+.4%}"] for name, ocean in oceans.items()]
    show("Baroclinic instability", ["ocean", "error of the rate"], rows)


def of_pyqg(ocean: dict[str, Any], q: Array, times: list[float], dt: float) -> dict[str, Array]:
    matrix = stretching(ocean["depths"], ocean["reduced_gravity"], ocean["coriolis"])
    ocean = ocean | {"radius": np.trace(matrix) ** -0.5}  # which two layers take in place of g′
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "given.npy"), q)
        threads = int(os.environ.get("TAICHI_CMM_THREADS", 2))
        given = {"ocean": ocean, "times": times, "dt": dt, "threads": threads, "folder": folder}
        script = Path(__file__).parent / "rivals" / "pyqg_peer.py"
        python = os.environ.get("PYQG_PYTHON", sys.executable)
        subprocess.run([python, script, json.dumps(given)], check=True)
        found = dict(np.load(Path(folder, "found.npz")))
    np.testing.assert_allclose(found["stretching"], matrix, 1e-6)
    return found


def _on_nodes(functions: Any, n: int) -> Array:
    mesh = np.meshgrid(*[np.arange(n) * SIZE / n] * 2, indexing="ij")
    return np.array([function(*mesh) for function in functions])


def _resampled(q: Array, n: int) -> Array:
    """Its Fourier series at n nodes a side, which lie among its own or between them."""
    fine = math.lcm(n, q.shape[-1])
    for axis in (1, 2):
        q = scipy.signal.resample(q, fine, axis=axis).take(range(0, fine, fine // n), axis)
    return q


def _ours(end: float, **options: Any) -> tuple[float, Array]:
    for time in (DAY, end):  # the first loads the kernels
        model = cmm.QuasiGeostrophic(**THREE, potential_vorticity=EDDIES)
        simulation = cmm.Simulation(model, arch="cpu", **options)
        seconds, _ = common.timed(lambda: simulation.run(time))  # noqa: B023
    return seconds, np.array(
        [simulation.sample(f"potential_vorticity_{n}", 128) for n in (1, 2, 3)]
    )


def _theirs(end: float, n: int, steps_a_cell: float) -> tuple[float, Array]:
    found = of_pyqg(THREE, _on_nodes(EDDIES, n), [end], end / round(steps_a_cell * n * end / DAY))
    return float(found["seconds"]), _resampled(found["q"], 128)


def race() -> None:
    """pyqg is unstable with 0.07 steps a day for each cell a side, and gains nothing from 0.2."""
    end = 20 * DAY
    exact = _ours(end, map_grid=384, tolerance=1e-5, velocity_cutoff=0.8)[1]
    runs = {"default settings": _ours(end)}
    runs |= {f"ours on {n}²": _ours(end, map_grid=n) for n in (48, 64, 96, 128)}
    runs |= {f"pyqg on {n}²": _theirs(end, n, 0.1) for n in (128, 256, 384)}
    rows = [[name, seconds, *map(relative_error, q, exact)] for name, (seconds, q) in runs.items()]
    ours, theirs = runs["default settings"][1], runs["pyqg on 384²"][1]
    rows.append(["default less pyqg on 384²", "", *map(relative_error, ours, theirs)])
    show("Three layers after 20 days", ["run", "seconds", "error of q₁", "q₂", "q₃"], rows)


def _noise(n: int, seed: int) -> Array:
    return _resampled(
        3e-6 * np.random.default_rng(seed).normal(size=(2, 32, 32)) * [[[1]], [[0]]], n
    )


def climate() -> None:
    """The mean eddy energy over the last six of ten years."""
    times, rows = 365 * DAY * np.arange(1, 101) / 10, []

    def add(name: str, seconds: float, energies: Array) -> None:
        whole = energies[40:] @ TWO["depths"] / sum(TWO["depths"])
        error = whole.reshape(6, -1).mean(1).std(ddof=1) / math.sqrt(6)
        rows.append([name, f"{whole.mean():.3e} ± {error:.0e}", f"{seconds:.0f}"])
        print(*rows[-1], flush=True)

    for n in (128, 256):
        found = of_pyqg(TWO, _noise(n, 0), times.tolist(), 365 * DAY / 10 / (3 * n))
        add(f"pyqg on {n}²", float(found["seconds"]), found["energies"])
    for preset in ("quick", None):
        model = cmm.QuasiGeostrophic(**TWO, potential_vorticity=_noise(64, 1), closure=True)
        simulation = cmm.Simulation(model, preset, keep_maps=False, diagnostics_every=times[0])
        seconds, _ = common.timed(lambda: simulation.run(times[-1]))  # noqa: B023
        layers = [simulation.history[f"kinetic_energy_{n}"][1:] for n in (1, 2)]
        add(f"ours, {preset or 'default'}", seconds, np.transpose(layers))
    show("Baroclinic turbulence", ["run", "eddy kinetic energy, m²/s²", "seconds"], rows)


if __name__ == "__main__":
    common.run_studies(__doc__, [growth, race, climate])
