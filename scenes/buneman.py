"""Electrons that drift through cold ions are unstable, and are trapped by the wave that grows.

The ions stay a thin sheet, which the wave folds. Zoom in to see the threads of either species.
"""

import taichi_cmm as cmm

beam = "exp(-((v - 0.16)/0.02)^2/2) / (0.02*sqrt(2*pi))"
electrons = {
    "distribution": f"(1 + 0.01*cos(6.25*x)) * {beam}",
    "charge": -1,
    "mass": 1,
    "velocities": [-0.6, 0.6],
}
ions = {
    "distribution": "exp(-(v/0.001)^2/2) / (0.001*sqrt(2*pi))",
    "charge": 1,
    "mass": 25,
    "velocities": [-0.08, 0.12],
}
model = cmm.Vlasov(size="2*pi/6.25", species={"electrons": electrons, "ions": ions})
t_end = 50.0
picture = {"fields": ["distribution_ions", "distribution_electrons"]}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture)
