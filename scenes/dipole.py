"""A pair of vortices hits a wall, peels its boundary layer off, and rebounds as two new pairs."""

import taichi_cmm as cmm

# The problem of Clercx and Bruneau (2006), at a Reynolds number of 625.
vortex = "299.528385 * (1 - (x^2 + (y {0} 0.1)^2) / 0.01) * exp(-(x^2 + (y {0} 0.1)^2) / 0.01)"
model = cmm.Euler(
    size=(2, 2),
    origin=(-1, -1),
    walls="x",
    no_slip="x",
    vorticity=f"{vortex.format('-')} - {vortex.format('+')}",
    viscosity=1 / 625,
)
t_end = 0.7
picture = {"fields": ["vorticity"], "center": (0.6, 0), "width": 0.8}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture)
