"""Layers in pyqg, for `benchmarks.layers`. Its argument is `main`'s, as JSON.

pyqg's ψ has the other sign, and its arrays are [layer, y, x]. Its q is ours.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pyqg

DENSITY, GRAVITY = 1000.0, 9.81


def main(ocean: dict[str, Any], times: list[float], dt: float, threads: int, folder: str) -> None:
    q = np.load(Path(folder, "given.npy"))
    densities = DENSITY * np.cumprod([1, *(1 + np.array(ocean["reduced_gravity"]) / GRAVITY)])
    flows = np.array(ocean["layer_flows"], float)
    model = pyqg.LayeredModel(
        nx=q.shape[1],
        nz=len(q),
        L=ocean["size"],
        H=ocean["depths"],
        rho=densities,
        U=flows[:, 0],
        V=flows[:, 1],
        f=ocean["coriolis"],
        g=GRAVITY,
        beta=ocean["beta"],
        rek=ocean["bottom_drag"],
        rd=ocean.get("radius"),
        delta=ocean["depths"][0] / ocean["depths"][1],
        dt=dt,
        tavestart=np.inf,
        twrite=10**9,
        ntd=threads,
        log_level=0,
    )
    model.set_q(np.ascontiguousarray(q.transpose(0, 2, 1)))
    energies, started = [], time.perf_counter()
    for end in times:
        while model.t < end - dt / 2:
            model._step_forward()
        model._invert()
        energies.append((model.u**2 + model.v**2).mean((1, 2)) / 2)
    seconds = time.perf_counter() - started
    found = {"q": model.q.transpose(0, 2, 1), "energies": energies, "stretching": -model.S}
    np.savez(Path(folder, "found.npz"), **found, seconds=seconds)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
