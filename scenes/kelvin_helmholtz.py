"""Two shear layers roll up, and wind a weak parallel magnetic field into their billows.

A field as strong as the flow, mean_field=(1, 0), suppresses the instability. The dye
does not diffuse, so its edge stays sharp at any zoom.
"""

import taichi_cmm as cmm

model = cmm.MHD(
    velocity=("tanh(sin(y) / 0.2)", "0.02*sin(2*x)"),
    mean_field=(0.08, 0.0),
    viscosity=5e-4,
    resistivity=1e-3,
    tracers={"dye": "sin(y) > 0"},
)
t_end = 6.0

if __name__ == "__main__":
    cmm.launch(model, t_end)
