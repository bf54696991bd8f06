"""A month of daily ocean currents round an island, read from NetCDF as a satellite's would be.

The series is made up here: a meandering jet and drifting eddies, with a value every eighth of a
degree. The water that it carries is drawn out into filaments that are far finer than that.
"""

import os
from pathlib import Path

import numpy as np
import xarray

import taichi_cmm as cmm

DEGREE = 111_195.0  # metres
EDDIES = [(-19.5, 30.2, 1), (-16.2, 26.4, -1), (-14.4, 29.6, -1), (-18.8, 26.6, 1), (-12.5, 27, 1)]


def offshore(x, y):
    """Roughly the degrees from the island, and from the mainland. They are negative on land."""
    island = np.hypot((x + 17) / 1.4, y - 28.2) - 0.4
    return island, 0.55 * (y - 28) + 0.3 * np.sin(2 * y) - 11.8 - x


def stream_function(x, y, day):
    """In m²/s. Its curl is the current, which follows the coasts since it is zero on them."""
    psi = -1.2e4 * np.tanh((y - 28.3 - 0.9 * np.sin(1.1 * x + day / 3)) / 0.7)
    for n, (east, north, sign) in enumerate(EDDIES):
        gap = np.hypot(x - east + 0.04 * day, y - north - 0.5 * np.sin(day / 3 + n))
        psi = psi + sign * 4.5e4 * np.exp(-(gap**2) / 0.9)
    return psi * np.prod(np.tanh(np.maximum(offshore(x, y), 0) / 0.7) ** 2, 0)


def currents(days=31):
    lines = {
        "time": np.arange(days),
        "lat": 25 + np.arange(53) / 8,
        "lon": np.arange(89) / 8 - 21.5,
    }
    day, y, x = np.meshgrid(*lines.values(), indexing="ij")
    psi, step = stream_function(x, y, day), 1e-6
    u = (stream_function(x, y + step, day) - psi) / (step * DEGREE)
    v = (psi - stream_function(x + step, y, day)) / (step * DEGREE * np.cos(np.radians(y)))
    is_land = np.min(offshore(x, y), 0) < 0
    parts = {"uo": np.where(is_land, np.nan, u), "vo": np.where(is_land, np.nan, v)}
    data = xarray.Dataset({n: (list(lines), own, {"units": "m/s"}) for n, own in parts.items()})
    data = data.assign_coords(lines).astype("float32")
    data.time.attrs["units"] = "days since 2024-06-01"
    return data


# A run reads its series again when it is resumed, so this one is kept.
path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "taichi-cmm", "island.nc")
path.parent.mkdir(parents=True, exist_ok=True)
currents().to_netcdf(partial := path.with_suffix(f".{os.getpid()}"), format="NETCDF3_64BIT")
partial.replace(path)

temperature = {"initial": "22 - 0.6*(y - 28)", "inflow": "22 - 0.6*(y - 28)"}
model = cmm.Advection(velocity=path, tracers={"temperature": temperature})
t_end = "20 days"
picture = {"fields": ["ftle", "temperature"]}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture)
