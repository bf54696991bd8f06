"""Field lines reconnect with no dissipation at all, and the vorticity winds into fine layers.

Zoom into an island: its layers go on far below the grid, as the two frozen fields mix.
"""

import taichi_cmm as cmm

model = cmm.InertialMHD(
    size=("2*pi", "4*pi"),
    potential="cos(x) + 0.02*cos(y/2)",
    skin_depth=0.25,
    sound_radius=0.5,
)
t_end = 34.0
picture = {"fields": ["current", "vorticity"]}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture)
