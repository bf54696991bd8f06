"""Decaying MHD turbulence from random phases. The seeds make every run the same."""

import taichi_cmm as cmm

model = cmm.MHD(
    stream_function=cmm.random_field(seed=1),
    potential=cmm.random_field(seed=2),
    viscosity=0.012,
    resistivity=0.012,
)
t_end = 1.0

if __name__ == "__main__":
    cmm.launch(model, t_end)
