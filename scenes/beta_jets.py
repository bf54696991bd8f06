"""Stirred turbulence on a β-plane organises itself into jets along x.

Then `taichi-cmm average RUN --from 90 -o means.nc` has their profile, `velocity_x_along_y`.
"""

import taichi_cmm as cmm

model = cmm.Euler(
    beta=12,
    stirring={"wavenumber": 10, "width": 2, "power": 0.008, "seed": 1},
    drag=0.005,
    closure=True,
)
t_end = 130.0
options = {"map_grid": 64, "tolerance": 0.01, "frames": 40, "snapshot_every": 5, "keep_maps": False}
picture = {"fields": ["vorticity", "velocity_x"]}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture, **options)
