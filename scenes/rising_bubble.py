"""A warm bubble rises through fluid at rest and rolls into a mushroom (Boussinesq flow)."""

import taichi_cmm as cmm

model = cmm.Boussinesq(
    buoyancy="(1 - tanh((hypot(x - pi, y - 2) - 0.8) / 0.15)) / 2",
    viscosity=0.001,
    diffusivity=0.001,
)
t_end = 5.0
picture = {"center": ("pi", 3.4), "width": 4}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture)
