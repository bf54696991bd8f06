"""With resistivity, magnetic islands that attract each other reconnect and merge.

Try a lower `--resistivity` and `--viscosity`: the rate tends to go as their square root.
"""

import taichi_cmm as cmm

model = cmm.MHD(
    potential="cos(x + y) - cos(x - y)",
    stream_function="0.1*(cos(x) - cos(y))",
    resistivity=0.01,
    viscosity=0.01,
)
t_end = 3.5

if __name__ == "__main__":
    cmm.launch(model, t_end)
