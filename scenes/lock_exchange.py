"""A lock exchange: heavy fluid runs along the floor of a tank, and light fluid along its lid."""

import taichi_cmm as cmm

# In units of the depth and the step in buoyancy. The Grashof number on half the depth is 1.25e6.
viscosity = (0.5**3 / 1.25e6) ** 0.5
model = cmm.Boussinesq(
    size=(8, 1),
    origin=(-4, 0),
    walls=("x", "y"),
    buoyancy="tanh(x / 0.04) / 2",
    buoyancy_walls="insulating",
    viscosity=viscosity,
    diffusivity=viscosity / 0.71,
)
t_end = 7.0

if __name__ == "__main__":
    cmm.launch(model, t_end)
