"""The Taylor-Green vortex: three-dimensional ideal flow that rolls into ever thinner vortex sheets.

Try `--viscosity 1/1600` or `--help`. To go on into turbulence, add `--closure on`.
"""

import taichi_cmm as cmm

model = cmm.Euler(
    size=("2*pi", "2*pi", "2*pi"),
    velocity=("sin(x)*cos(y)*cos(z)", "-cos(x)*sin(y)*cos(z)", 0),
)
t_end = 4.0
picture = {"volume": True}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture)
