"""Two resistive current sheets tear into magnetic islands.

An applied electric field keeps the sheets from diffusing. The mode grows at a rate of 0.046.
"""

import taichi_cmm as cmm

eta = 0.005
model = cmm.MHD(
    size=("2*pi", "4*pi"),
    potential="cos(x) + 1e-2*cos(y/2)",
    resistivity=eta,
    viscosity=eta,
    potential_forcing=f"{eta}*cos(x)",
)
t_end = 100.0

if __name__ == "__main__":
    cmm.launch(model, t_end)
