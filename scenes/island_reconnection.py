"""With resistivity, magnetic islands that attract each other reconnect and merge.

Try another `--resistivity`: the rate of reconnection goes as its square root.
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
