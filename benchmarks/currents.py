"""Drifters and sliding FTLE maps in a series of ocean currents, against Parcels and NumbaCS.

`CURRENTS` may name your own series, of 31 daily records; by default it is the island scene's. The
race needs Parcels 3 and NumbaCS: in this Python, or in the one that `RIVALS_PYTHON` names.
"""

import json
import os
import runpy
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import taichi_cmm as cmm
from taichi_cmm.cases.catalogue import BUILT_IN

from . import common
from .common import Array, show
from .trajectories import carried, exponent, kilometres, on_sphere, through

DAY, SPAN, ENDS, JUDGED, PIXELS = 86400.0, 10, range(11, 31), 20, (1024, 512)


def series() -> cmm.Advection:
    velocity = os.environ.get("CURRENTS") or runpy.run_path(str(BUILT_IN["island"]))["path"]
    return cmm.Advection(velocity=velocity)


def data_of(model: cmm.Advection) -> dict[str, Array]:
    records = model.arguments["velocity"]
    values = [np.stack(records.read(n), -1) for n in range(len(model.clock.records))]
    lines = {"lon": records.first[0].x.values, "lat": records.first[0].y.values}
    days = np.array(model.clock.records) / DAY
    return lines | {"days": days, "values": np.array(values, float) * records.factors}


def splines(data: dict[str, Array], degree: int = 3) -> Any:
    return on_sphere(through(DAY * data["days"], data["lon"], data["lat"], data["values"], degree))


def box_of(model: cmm.Advection) -> list[Array]:
    return [np.array(model.origin), np.add(model.origin, model.size)]


def drifters() -> None:
    model = series()
    data, points = data_of(model), np.array(model.domain.scattered(4000))
    points = points[:, ~model.coast.is_land(*points)]
    simulation, is_offshore = cmm.Simulation(model), np.ones(points.shape[1], bool)
    for time in np.linspace(0, SPAN * DAY, 4 * SPAN + 1):
        found = simulation.run(time).evaluate("forward_map", *points)
        is_offshore &= ~model.coast.is_near([*np.nan_to_num(found)]) | np.isnan(found[0])
    exact = carried(splines(data), points, 0, SPAN * DAY, box_of(model), 1e-7)
    gaps = kilometres(found, exact)
    gaps = [*np.nanpercentile(gaps, [50, 90, 99]), np.nanpercentile(gaps[is_offshore], 99)]
    stranded = (
        f"{model.coast.is_land(*ends[:, ~np.isnan(ends[0])]).sum() / points.shape[1]:.2%}"
        for ends in (found, exact)
    )
    header = ["median", "90% within", "99% within", "99% of those offshore"]
    header += ["on land", "the ODE solver's on land"]
    show("Drifters after ten days, km from an ODE solver's", header, [[*gaps, *stranded]])


def ours(field: str = "ftle", preset: str | None = None) -> tuple[float, Array]:
    """From opening the files, through a run folder, to the last map."""

    def work() -> Array:
        with tempfile.TemporaryDirectory() as folder:
            simulation = cmm.Simulation(series(), preset)
            run = cmm.record(simulation, ENDS[-1] * DAY, Path(folder, "run"))
            maps = {
                end: run.seek(end * DAY).sample(field, PIXELS, since=(end - SPAN) * DAY)
                for end in ENDS
            }
        return maps[JUDGED]

    return common.timed(work)


def race() -> None:
    model = series()
    data, (x, y) = data_of(model), model.domain.grid(PIXELS).axes()
    land = model.coast.is_land(x[:, None], y)
    chosen = np.random.default_rng(0).permutation(np.argwhere(~land))[:1500].T
    points, times = np.array([x[chosen[0]], y[chosen[1]]]), (JUDGED * DAY, (JUDGED - SPAN) * DAY)
    exact = {
        degree: exponent(splines(data, degree), points, *times, box_of(model), True, 1e-8)
        for degree in (1, 3)
    }

    def errors(found: Array, degree: int = 3) -> list[str]:
        gaps = np.abs(found[*chosen] - exact[degree]) / np.sqrt(np.nanmean(exact[degree] ** 2))
        return [f"{share:.2%}" for share in np.nanpercentile(gaps, [50, 90])]

    cmm.Simulation(model).run(DAY).sample("forward_ftle", PIXELS)  # no side pays for compiling
    seconds, found = ours()
    rows = [["taichi-cmm, on its defaults", seconds, 1, *errors(found)]]
    forward = ours("forward_ftle")[0]
    rows.append(["the same, forward in time", forward, forward / seconds, "", ""])
    quick, found = ours(preset="quick")
    rows.append(["taichi-cmm, `quick`", quick, quick / seconds, *errors(found)])
    about = {"x": x, "y": y, "land": land, "span": SPAN, "ends": ENDS, "judged": JUDGED}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "given.npz"), **data, **about)
        for title, method, setting in (
            ("NumbaCS, composed, tolerance 1e-4", "composed", 1e-4),
            ("NumbaCS, with neighbours, tolerance 1e-7", "neighbours", 1e-7),
            ("Parcels, steps of 6 hours", "parcels", 6),
            ("Parcels, steps of 2 hours", "parcels", 2),
            ("Parcels, steps of 1 hour", "parcels", 1),
        ):
            python = os.environ.get("RIVALS_PYTHON", sys.executable)
            script = Path(__file__).parent / "rivals" / "particles.py"
            output = subprocess.check_output([python, script, method, folder, str(setting)])
            theirs, found = json.loads(output.splitlines()[-1]), np.load(Path(folder, "found.npy"))
            degree = 1 if method == "parcels" else 3  # each is judged by its own interpolation
            rows.append([title, theirs, theirs / seconds, *errors(found, degree)])
    header = ["", "seconds", "over ours", "median error", "90% within"]
    show(f"Twenty ten-day FTLE maps of {PIXELS[0]} × {PIXELS[1]} points", header, rows)


def peak_memory(pattern: str, days: int) -> dict[str, float]:
    model = cmm.Advection(velocity=pattern)
    with tempfile.TemporaryDirectory() as folder:
        simulation = cmm.Simulation(model, "quick", memory_budget="20MB")
        cmm.record(simulation, days * DAY, Path(folder, "run"))
    return {"gigabytes": common.peak_gigabytes(), "submaps": simulation.submaps}


def memory() -> None:
    data, rows = runpy.run_path(str(BUILT_IN["island"]))["currents"](301), []
    for days in (30, 300):
        with tempfile.TemporaryDirectory() as folder:
            for day in range(days + 1):
                data.isel(time=[day]).to_netcdf(Path(folder, f"{day}.nc"))
            found = common.child(peak_memory, 2, pattern=f"{folder}/*.nc", days=days)
        rows.append([days, found["submaps"], 1e3 * found["gigabytes"]])
    show("The island's series, with 20 MB for submaps", ["days", "submaps", "peak MB"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cmm.ResolutionWarning)
    common.run_studies(__doc__, [drifters, race, memory])
