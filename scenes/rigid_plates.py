"""Convection between rigid plates. Its rolls wind up a dye, which stays put on the plates."""

import taichi_cmm as cmm

# In units of the depth and the time of free fall. The Prandtl number is 1.
rayleigh = 1e5
model = cmm.Boussinesq(
    size=(3, 1),
    walls="y",
    no_slip="y",
    buoyancy="0.05 * sin(pi*y) * (cos(4*pi*x/3) + 0.6 * sin(2*pi*x/3 + 1))",
    stratification=-1,
    viscosity=rayleigh**-0.5,
    diffusivity=rayleigh**-0.5,
    tracers={"dye": "cos(pi*y)"},
)
t_end = 18.0
picture = {"fields": ["total_buoyancy", "dye"]}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture)
