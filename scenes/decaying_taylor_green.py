"""The Taylor-Green vortex at Re = 1600 breaks down into turbulence, and decays.

The closure takes out what cascades to the cut-off. `invariants.png` has the rate of loss.
"""

import taichi_cmm as cmm

model = cmm.Euler(
    size=("2*pi", "2*pi", "2*pi"),
    velocity=("sin(x)*cos(y)*cos(z)", "-cos(x)*sin(y)*cos(z)", 0),
    viscosity=1 / 1600,
    closure=True,
)
t_end = 20.0
options = {"frames": 40, "snapshot_every": 5, "diagnostics_every": 0.25, "keep_maps": False}
picture = {"volume": True}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture, **options)
