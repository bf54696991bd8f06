"""Backward FTLE maps in Parcels and NumbaCS, for `benchmarks.currents`.

Its arguments are a method's name, a folder, and a setting. It needs neither taichi-cmm nor its
Python. Lengths are degrees, and times days.
"""

import datetime
import json
import sys
import time
from pathlib import Path

import numpy as np

DAY = 86400.0


def exponent(slopes, ends, y, span):
    """From `slopes[of the end, along]`, in true distances."""
    (a, b), (c, d) = slopes
    shrunk, before = np.cos(np.radians(ends[1])), np.cos(np.radians(y))
    a, b, c = a * shrunk / before, b * shrunk, c / before
    with np.errstate(all="ignore"):
        return np.log((np.hypot(a + d, b - c) + np.hypot(a - d, b + c)) / 2) / (span * DAY)


def between_pixels(ends, x, y, span):
    return exponent([np.gradient(part, x, y) for part in ends], ends, y, span)


def numbacs_flow(given):
    from numbacs.flows import get_flow_2D, get_interp_arrays_2D
    from numbacs.integration import flowmap_grid_2D

    u, v = np.moveaxis(np.nan_to_num(given["values"]) * DAY / 1e3, -1, 0).copy()
    lines = (np.array(given[name], float) for name in ("days", "lon", "lat"))
    flow = get_flow_2D(*get_interp_arrays_2D(*lines, u, v), spherical=1)
    mask = np.zeros((3, 3), bool)
    flowmap_grid_2D(flow, 2.0, -1.0, given["x"][:3], given["y"][:3], -np.ones(1), mask=mask)
    return flow


def composed(given, tolerance):
    """Its quickest way: maps of one day on the pixels, composed by linear interpolation."""
    from numbacs.integration import flowmap_composition, flowmap_grid_2D

    flow, x, y, span = numbacs_flow(given), given["x"], given["y"], int(given["span"])
    options = {"rtol": tolerance, "atol": tolerance, "mask": given["land"]}
    grid = (x[0], x[-1], len(x)), (y[0], y[-1], len(y))
    flowmap_composition(np.zeros((2, 3, 3, 2)), ((0.0, 1.0, 3), (0.0, 1.0, 3)), 2)
    flowmap_grid_2D(flow, 2.0, -1.0, x[:3], y[:3], -np.ones(1), **options | {"mask": np.eye(3) > 0})
    started, daily, found = time.perf_counter(), [], {}
    for day in range(given["ends"][0] - span + 1, given["ends"][-1] + 1):
        latest = flowmap_grid_2D(flow, float(day), -1.0, x, y, -np.ones(1), **options)
        daily = [latest, *daily[: span - 1]]
        if len(daily) == span:
            ends = np.moveaxis(flowmap_composition(np.array(daily), grid, span), -1, 0)
            found[day] = between_pixels(ends, x, y, span)
    return time.perf_counter() - started, found[int(given["judged"])]


def neighbours(given, tolerance):
    """Its accurate way: each pixel has close neighbours. One map is timed, and counts for all."""
    from numbacs.integration import flowmap_grid_2D

    flow, x, y, span = numbacs_flow(given), given["x"], given["y"], float(given["span"])
    options, nudge = {"rtol": tolerance, "atol": tolerance, "mask": given["land"]}, 1e-4
    flowmap_grid_2D(flow, 2.0, -1.0, x[:3], y[:3], -np.ones(1), **options | {"mask": np.eye(3) > 0})
    started, end = time.perf_counter(), float(given["judged"])
    here, east, north = (
        np.moveaxis(flowmap_grid_2D(flow, end, -span, *at, -np.ones(1), **options), -1, 0)
        for at in ((x, y), (x + nudge, y), (x, y + nudge))
    )
    found = exponent(np.stack([east - here, north - here], 1) / nudge, here, y, span)
    return (time.perf_counter() - started) * len(given["ends"]), found


def parcels(given, hours):
    """A particle for each pixel at sea, in RK4 steps. One map is timed, and counts for all."""
    import parcels

    u, v = np.nan_to_num(given["values"]).transpose(3, 0, 2, 1)
    lines = {"lon": given["lon"], "lat": given["lat"], "time": DAY * given["days"]}
    currents = parcels.FieldSet.from_data({"U": u, "V": v}, lines, mesh="spherical")

    def execute(points, span):
        start = DAY * float(given["judged"])
        particles = parcels.ParticleSet(currents, parcels.JITParticle, *points, time=start)
        first, step = particles.id.min(), datetime.timedelta(hours=-hours)
        kernels = [parcels.AdvectionRK4, leave]
        particles.execute(kernels, runtime=DAY * span, dt=step, verbose_progress=False)
        ends = np.full(points.shape, np.nan)
        ends[:, particles.id - first] = particles.lon, particles.lat
        return ends

    mesh, sea = np.array(np.meshgrid(given["x"], given["y"], indexing="ij")), ~given["land"]
    started = time.perf_counter()
    execute(mesh[:, sea][:, :9], 1)
    compiling, started = time.perf_counter() - started, time.perf_counter()
    ends = np.full(mesh.shape, np.nan)
    ends[:, sea] = execute(mesh[:, sea], float(given["span"]))
    found = between_pixels(ends, given["x"], given["y"], float(given["span"]))
    return (time.perf_counter() - started - compiling) * len(given["ends"]), found


def leave(particle, fieldset, time):
    if particle.state >= 50:  # an error, which here is an open edge
        particle.delete()


if __name__ == "__main__":
    method, folder, setting = sys.argv[1:]
    given = dict(np.load(Path(folder, "given.npz")))
    seconds, found = globals()[method](given, float(setting))
    np.save(Path(folder, "found.npy"), found)
    print(json.dumps(seconds))
