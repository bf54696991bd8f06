"""Runs every model on however many ranks start this, and keeps all that a user could get."""

import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray

import taichi_cmm as cmm
from taichi_cmm.device import parallel

from .common import ASYMMETRIC, ASYMMETRIC_3D, CUBE, Array
from .maxwell import LOPSIDED
from .species import maxwellian


class Drift(cmm.Model):
    def __init__(self, *, q: Any, **domain: Any) -> None:
        super().__init__(**domain)
        self.carry("q", q, slope=(0, 2))

    def stream_function(self, fields: Any, fourier: Any) -> Array:
        return fields.spectrum("q") / (fourier.k**2 + 1)


class Warmed(cmm.Euler):
    """Its source has both parities, and a value on every wall."""

    def sources(self, fields: Any, fourier: Any) -> dict[str, Array]:
        x, y = fourier.grid.mesh(fourier.rows)
        return {"vorticity": fourier.forward(np.cos(x + y / 3) - np.tanh(fields["vorticity"]) / 9)}


class Species(cmm.Model):
    """Electrons, and ions that have a narrower range of v and fewer cells. A wind pushes both."""

    axes, is_phase_space = "xv", True
    defaults: Mapping[str, Any] = {"filter": "none", "cfl": 1e6}

    def __init__(self, *, mass: float = 4.0) -> None:
        super().__init__(size=(4 * np.pi, 16))
        self.mass = mass
        self.carry("electrons", "(1 + 0.1*cos(x/2))*exp(-v^2/2)/sqrt(2*pi)", flow="light")
        self.define_flow("heavy", size=(4 * np.pi, 8), origin=(0, -4), resolution=(1, 0.75))
        self.carry("ions", "2*exp(-2*v^2)/sqrt(2*pi)", flow="heavy")
        self.include(cmm.Variable("wind", 0.0, lambda fields, _: 0.1 - fields.variables["wind"]))

    def velocity(self, fields: Any, fourier: Any) -> dict[str, Any]:
        density = {n: fields[n].mean(1) * side for n, side in (("electrons", 16), ("ions", 8))}
        field = fourier.integral_along_x(density["ions"] - density["electrons"])
        velocities = {}
        for flow, charge in (("light", -1), ("heavy", 1 / self.mass)):
            own = fields.fourier_of(flow)
            v, half = own.grid.mesh()[1], own.grid.size[1] / 2
            streaming = v * (1 - np.exp(-((3.5 * (1 - (v / half) ** 8)) ** 2)))  # it is periodic
            push = charge * field + fields.variables["wind"]
            velocities[flow] = [own.forward(streaming), own.forward(push)]
        return velocities


def currents() -> Path:
    """A series with a coast and open edges, so fast that a second is enough."""
    lines = {"time": np.arange(5) / 8, "lat": np.arange(13) / 4 - 1, "lon": np.arange(17) / 4 - 1}
    t, y, x = np.meshgrid(*lines.values(), indexing="ij")
    sea = np.where(np.hypot(x - 2, y) < 0.4, np.nan, 1e5)
    parts = {"u": sea * (1 + np.sin(y + t)), "v": sea * np.cos(x - t)}
    data = xarray.Dataset({n: (list(lines), v, {"units": "m/s"}) for n, v in parts.items()}, lines)
    data.time.attrs["units"] = "seconds"
    path = Path(tempfile.gettempdir(), f"taichi-cmm-currents-{os.getuid()}.nc")
    data.to_netcdf(partial := path.with_suffix(f".{os.getpid()}"), format="NETCDF3_64BIT")
    return partial.replace(path)


def cases() -> dict[str, tuple[Callable[[], cmm.Model], dict[str, Any]]]:
    """No grid's rows divide evenly among 3 or 4 ranks. A mean flow carries feet past neighbours."""
    dye, plane = {"dye": "sin(x)*cos(y)"}, {"map_grid": (34, 30), "remap_threshold": 1e-5}
    ink = {"ink": {"initial": "sin(x)", "diffusivity": 0.01}}
    fed = {"algae": {"initial": "0.5", "inflow": "0.1 + t", "source": "algae*(1 - algae)"}}
    reacting = {
        "a": {"initial": "1 + sin(x)", "source": "-9*a*b", "diffusivity": 0.05},
        "b": {"initial": "1 + cos(y)", "source": "-9*a*b"},
    }
    volume = {"map_grid": (14, 12, 16), "remap_threshold": 2e-4}
    pushed = {"size": CUBE, "mean_flow": (4, 0, 1), **ASYMMETRIC_3D}
    stirred = {"forcing": ["sin(z + t)", "cos(x)", 0], "viscosity": 0.05}
    turbulent = {"stirring": {"wavenumber": 3, "power": 1}, "closure": True, "tracers": dye}
    lasting = {"wavenumber": 1.5, "power": 1, "correlation_time": 0.1}
    lid = [(0, 0), ("sin(x/2)^2", 0)]
    coarse = np.cos(np.arange(4) * np.pi / 2)[:, None] * np.ones(4)
    inertial = {"skin_depth": 0.3, "sound_radius": 0.2}
    plasma = {
        "ions": maxwellian(2, 9, 0.2, "1 + 0.1*sin(x/2)", 0.1) | {"frequency": 0.2},
        "electrons": maxwellian(-1, 1, 1, "2 + 0.3*cos(x/2)"),
    }
    ocean = {
        "potential_vorticity": ["cos(x + y) + sin(2*y)", "sin(x)"],
        "depths": [1, 3],
        "reduced_gravity": [0.5],
        "coriolis": 1,
        "layer_flows": [(3, 1), (0, 0)],
        "topography": "0.3*cos(x - y)",
        "bottom_drag": 0.2,
    }
    return {
        "mhd": (lambda: cmm.MHD(**ASYMMETRIC, mean_flow=(9, 0), tracers=dye), plane),
        "growing": (
            lambda: cmm.MHD(**ASYMMETRIC, viscosity=0.05, tracers=ink),
            {"preset": "quick"},
        ),
        "refining": (
            lambda: cmm.MHD(
                **ASYMMETRIC, viscosity=0.1, resistivity=0.1, drag=0.5, acceleration=("1 + t", 0)
            ),
            {"map_grid": (22, 26), "refine_to": 128},
        ),
        "paper": (
            lambda: cmm.MHD(**ASYMMETRIC),
            plane | {"preset": "paper", "source_grid": (22, 26)},
        ),
        "thin": (
            lambda: cmm.Euler(vorticity="cos(x + y) + sin(y)", tracers={"dye": coarse}),
            {"map_grid": (10, 32), "cfl": 4, "cache": False},
        ),
        "boussinesq": (lambda: cmm.Boussinesq(buoyancy="sin(x + 1)*cos(y)"), plane),
        "advection": (
            lambda: cmm.Advection(stream_function="3*sin(x)*sin(y + t)", tracers=dye),
            plane,
        ),
        "measured": (
            lambda: cmm.Advection(velocity=currents(), tracers=fed),
            {"map_grid": (34, 26)},
        ),
        "reacting": (
            lambda: cmm.Advection(stream_function="sin(x)*sin(y + t)", tracers=reacting),
            {"map_grid": (22, 18)},
        ),
        "vlasov": (
            lambda: cmm.Vlasov(
                size=("4*pi", 16),
                distribution="(1 + 0.3*cos(x/2)) * exp(-(v - 1)^2/2)",
                frequency=0.2,
                driver="0.1*sin(x/2 - t) + t",
            ),
            {"map_grid": (22, 64)},
        ),
        "maxwell": (lambda: cmm.VlasovMaxwell(**LOPSIDED), {"map_grid": (10, 24, 20)}),
        "own": (lambda: Drift(q="cos(2*x + y) + sin(x)"), plane),
        "species": (Species, {"map_grid": (14, 64), "map_tolerance": 1e-6}),
        "ions": (
            lambda: cmm.Vlasov(size="4*pi", species=plasma, driver="0.1*sin(x/2 - t) + t"),
            {"map_grid": (22, 64), "map_tolerance": 1e-6},
        ),
        "inertial": (
            lambda: cmm.InertialMHD(**ASYMMETRIC, **inertial, mean_field=(1, 0), tracers=dye),
            plane,
        ),
        "resisted": (
            lambda: cmm.InertialMHD(**ASYMMETRIC, **inertial, resistivity=0.1, **turbulent),
            plane,
        ),
        "layers": (lambda: cmm.QuasiGeostrophic(**ocean, stirring=lasting), plane),
        "volume": (lambda: cmm.MHD(**pushed), volume),
        "turbulent": (lambda: cmm.MHD(**ASYMMETRIC, **turbulent), plane),
        "stirred": (
            lambda: cmm.Euler(
                size=CUBE, stirring=lasting, acceleration=["sin(y + t)", 0, "cos(z)"], drag=0.1
            ),
            volume,
        ),
        "basin": (
            lambda: cmm.Boussinesq(
                walls="xy",
                beta=1,
                buoyancy="cos(x) + y/10",
                buoyancy_walls="insulating",
                **turbulent,
            ),
            {"map_grid": (22, 18)},
        ),
        "duct": (
            lambda: cmm.Euler(
                size=CUBE, walls="yz", rotation=(0.3, 0.5, 1), stirring=lasting, drag=0.1
            ),
            {"map_grid": (14, 8, 8)},
        ),
        "slot": (
            lambda: cmm.MHD(walls="x", vorticity="1 + cos(x + y)", current="x*sin(y)", tracers=dye),
            {"map_grid": (22, 18), "remap_threshold": 1e-5},
        ),
        "cavity": (
            lambda: Warmed(walls="xy", no_slip="xy", wall_velocity=lid, viscosity=0.3),
            {"map_grid": (18, 22)},
        ),
        "plates": (
            lambda: cmm.Euler(
                size=CUBE,
                walls="y",
                no_slip="y",
                rotation=(0, 1, 0.3),
                acceleration=(1, "cos(x + y)", "sin(x)"),
                viscosity=0.5,
            ),
            {"map_grid": (14, 16, 8)},
        ),
        "viscous": (lambda: cmm.MHD(size=CUBE, **ASYMMETRIC_3D, **stirred), volume),
    }


def run(folder: str, names: Sequence[str] = ()) -> None:
    """Half of each run is resumed, with no submap in memory."""
    warnings.simplefilter("ignore", cmm.ResolutionWarning)
    for name, (make, options) in cases().items():
        if names and name not in names:
            continue
        model = make()
        simulation, path = cmm.Simulation(model, arch="cpu", **options), f"{folder}/{name}"
        simulation.track(grid=2, fields=["velocity"])
        cmm.record(simulation, 0.2, path)
        cmm.resume(path, 0.4, model=model, memory_budget="1kB")
        end = cmm.open_run(path, arch="cpu").at()
        found = {field: end.sample(field, 5) for field in end.model.catalogue.field_names}
        near = [[0.3], [1], [2]][: model.dimension]
        found["one point"] = end.evaluate(model.catalogue.snapshot_fields[0], *near)
        found["zoom"] = end.sample(model.catalogue.snapshot_fields[0], 9, width=1e-3)
        found |= {axis: end.profile("velocity", axis, 5) for axis in model.axes}
        if name == "mhd":
            found["many forward"] = end.sample("forward_map", 70)
        if parallel.world().is_root:
            np.savez(f"{path}.npz", **found)


def differences(one: Path, other: Path) -> dict[str, float]:
    """The largest of each result of two runs, over that result's size if it exceeds 1."""
    expected, found = _results(one), _results(other)
    return {key: difference(values, found[key]) for key, values in expected.items()}


def difference(expected: Array, found: Array) -> float:
    """NaN if only one of them has no value somewhere."""
    is_void = np.isnan(expected) & np.isnan(found)
    expected, found = np.where(is_void, 0, expected), np.where(is_void, 0, found)
    return float(np.abs(found - expected).max() / max(1, np.abs(expected).max()))


def _results(path: Path) -> dict[str, Array]:
    run = cmm.open_run(path)
    results = {f"{key} column": values for key, values in run.diagnostics.items()}
    for file in ("snapshots.nc", "particles.nc"):
        results |= {f"{k} in {file}": v.values for k, v in xarray.load_dataset(path / file).items()}
    results["opened alone"] = run.at(0.2).sample(run.model.catalogue.snapshot_fields[-1], 6)
    return results | dict(np.load(f"{path}.npz"))


if __name__ == "__main__":
    parallel.join_launched_ranks()
    run(sys.argv[1], sys.argv[2:])
