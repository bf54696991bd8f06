"""The Orszag-Tang vortex with the data as the paper prints it: energies 0.5 and 5."""

import taichi_cmm as cmm

model = cmm.MHD(
    vorticity="2*(cos(2*x) + cos(2*y))",
    potential="4*cos(x) + cos(2*y)",
)
t_end = 1.0

if __name__ == "__main__":
    cmm.launch(model, t_end)
