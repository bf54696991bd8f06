"""A KEEN wave: a driver traps electrons at a speed where no plasma wave should last.

The driver is on from t = 30 to 150. Zoom into the vortex to see filaments that no grid holds.
"""

import taichi_cmm as cmm

k, omega = 0.26, 0.37
pulse = "(tanh((t - 30)/10) - tanh((t - 150)/10)) / 2"
model = cmm.Vlasov(
    size=(f"2*pi/{k}", 16),
    distribution="exp(-v^2/2) / sqrt(2*pi)",
    driver=f"0.2 * {k} * {pulse} * sin({k}*x - {omega}*t)",
)
t_end = 220.0
options = {"diagnostics_every": 2}
picture = {"fields": ["perturbation"], "center": (20, 1.4), "width": (f"2*pi/{k}", 3)}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture, **options)
