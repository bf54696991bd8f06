"""A lattice of magnetic islands is an unstable equilibrium: like currents attract.

A small push brings pairs together. They cannot reconnect, so they flatten against a current sheet.
"""

import taichi_cmm as cmm

model = cmm.MHD(
    potential="cos(x + y) - cos(x - y)",
    stream_function="0.1*(cos(x) - cos(y))",
)
t_end = 2.5

if __name__ == "__main__":
    cmm.launch(model, t_end)
