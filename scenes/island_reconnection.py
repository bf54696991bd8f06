"""With resistivity, two magnetic islands reconnect in a current sheet, and merge.

The run ends with the merger half done. `--t-end 60` finishes it.
"""

import taichi_cmm as cmm

# Fadeev's chain of islands, bent a little so that it lies along the walls, and a push.
model = cmm.MHD(
    size=("4*pi", 8),
    origin=("-2*pi", -4),
    walls="y",
    potential="-log(cosh(y) + 0.4*cos(x) * (1 - cosh(y)/cosh(4)))",
    stream_function="-0.1 * sin(x/2) * sin(pi*y/4)",
    resistivity=0.005,
    viscosity=0.005,
)
t_end = 25.0
picture = {"width": ("4*pi", 4.5)}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture)
