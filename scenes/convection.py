"""Rayleigh-Bénard convection: a layer that is heated from below overturns in plumes."""

import taichi_cmm as cmm

# In units of the depth and the time of free fall. The Prandtl number is 1.
rayleigh = 5e5
model = cmm.Boussinesq(
    size=(3, 1),
    walls="y",
    buoyancy="0.01 * sin(pi*y) * exp(cos(2*pi*x/3)) * (cos(2*pi*x) + sin(10*pi*x/3 + 1))",
    stratification=-1,
    viscosity=rayleigh**-0.5,
    diffusivity=rayleigh**-0.5,
)
t_end = 12.0
picture = {"fields": ["vorticity", "total_buoyancy"]}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture)
