"""The closure against published figures and a spectral code, and stirred runs' budgets."""

import tempfile
from typing import Any

import numpy as np

import taichi_cmm as cmm

from . import common
from .common import CUBE, Array, show

# Taylor-Green at Re = 1600, from the 512³ solution of the High-Order CFD Workshop
ENERGIES = {2: 0.1239168, 4: 0.1215082, 8: 0.098290, 10: 0.074479, 12: 0.054442, 20: 0.021567}
PEAK_LOSS = 0.0128575
DATA = {"Orszag-Tang": common.ORSZAG_TANG, "no symmetry": common.ASYMMETRIC}
HYPER = 2.0  # the spectral runs' rate of decay at their highest mode, over its wavenumber


def taylor_green() -> None:
    with tempfile.TemporaryDirectory() as folder:
        simulation = cmm.load_case("decaying-taylor-green").simulation()
        columns = cmm.record(simulation, 20, folder, diagnostics_every=0.25).diagnostics
    time, energy = columns["time"], columns["total_energy"]
    errors = [f"{(np.interp(t, time, energy) - e) / 0.125:+.1%}" for t, e in ENERGIES.items()]
    loss = -np.gradient(energy, time)
    peak = f"{loss.max() / PEAK_LOSS - 1:+.1%} at t = {time[loss.argmax()]:g}"
    gap = np.abs(energy + columns["dissipated_energy"] - 0.125).max() / 0.125
    header = [*(f"t = {t}" for t in ENERGIES), "peak loss", "budget"]
    show("Taylor-Green: errors over the first energy", header, [[*errors, peak, f"{gap:.1%}"]])


def large_eddies() -> None:
    """It needs the extra `rival`, and half an hour."""
    from .rivals.plane import TunedSpectral

    def low_modes(solver: Any) -> list[Array]:
        """Of the velocity up to k = 8, as those of ω / k."""
        k = np.hypot(*np.ix_(np.fft.fftfreq(512, 1 / 512), np.fft.fftfreq(512, 1 / 512)))
        low = (k > 0) & (k <= 8)
        return [
            np.fft.fft2(solver.run(t).sample("vorticity", 512))[low] / k[low] for t in (1, 2, 3)
        ]

    for name, data in DATA.items():
        reference = low_modes(TunedSpectral(1024, **data, hyper=HYPER))
        solvers: dict[str, Any] = {
            "frozen": cmm.Simulation(cmm.MHD(**data)),
            "closure": cmm.Simulation(cmm.MHD(**data, closure=True)),
            **{f"spectral, {n}²": TunedSpectral(n, **data, hyper=HYPER) for n in (256, 512)},
        }
        rows = [
            [label, *(f"{e:.1%}" for e in map(common.relative_error, low_modes(solver), reference))]
            for label, solver in solvers.items()
        ]
        show(f"{name}: the velocity for k ≤ 8, against 1024²", ["", "t = 1", "2", "3"], rows)


def budgets() -> None:
    """Each from rest to t = 10, on the quick preset."""
    rows = []
    for lag in (0, 0.5):
        plane = {"wavenumber": 6, "width": 2, "power": 0.1, "correlation_time": lag, "seed": 1}
        stirred: dict[str, Any] = {"stirring": plane, "closure": True}
        volume = stirred | {"size": CUBE, "stirring": plane | {"wavenumber": 2}}
        models = {
            "Euler, plane": cmm.Euler(drag=0.1, **stirred),
            "MHD, plane": cmm.MHD(mean_field=(0.5, 0), **stirred),
            "Boussinesq, plane": cmm.Boussinesq(stratification=9, **stirred),
            "Euler, volume": cmm.Euler(**volume),
            "MHD, volume": cmm.MHD(mean_field=(0, 0.2, 0.3), **volume),
        }
        for name, model in models.items():
            simulation = cmm.Simulation(model, "quick", keep_maps=False).run(10)
            power, gap = simulation.history["injected_energy"][-1], simulation.monitor.energy_drift
            rows.append([name, lag, f"{power - 1:+.1%}", f"{gap:+.1%}", simulation.steps])
    show("Stirred runs", ["", "correlation time", "power", "budget", "steps"], rows)


if __name__ == "__main__":
    common.run_studies(__doc__, (taylor_green, large_eddies, budgets))
