"""The Orszag-Tang vortex: smooth ideal MHD that forms ever thinner current sheets.

The grid resolves them until t = 0.6, and the run then says so.
Try `--preset quick`, `--t-end 2` or `--help`.
"""

import taichi_cmm as cmm

model = cmm.MHD(
    vorticity="2*(cos(x) + cos(y))",
    potential="2*cos(x) + cos(2*y)",
)
t_end = 1.0

if __name__ == "__main__":
    cmm.launch(model, t_end)
