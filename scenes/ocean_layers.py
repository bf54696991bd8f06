"""A current over a deep layer breaks into eddies, which draw out filaments of potential vorticity.

The units are metres and seconds. The cells are 2 km wide, and a zoom shows far finer filaments.
"""

import taichi_cmm as cmm

side, day = 5e5, 86400
x, y = f"(2*pi*x/{side})", f"(2*pi*y/{side})"
model = cmm.QuasiGeostrophic(
    size=side,
    depths=[500, 2000],
    reduced_gravity=[0.02],
    coriolis=1e-4,
    beta=1.6e-11,
    layer_flows=[(0.08, 0), (0, 0)],
    bottom_drag=5e-7,
    potential_vorticity=[f"4e-6*cos(2*{x}) + 3e-6*sin({x} + {y}) + 2e-6*cos({x} - 2*{y} + 1)", 0],
)
t_end = 200.0 * day
picture = {"fields": ["potential_vorticity_2", "potential_vorticity_1"]}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture)
