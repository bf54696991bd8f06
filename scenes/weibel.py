"""The Weibel instability: a plasma that is hotter along y than along x makes a magnetic field.

The field grows at the rate 0.0278, until it traps the electrons near t = 280.
"""

import taichi_cmm as cmm

model = cmm.VlasovMaxwell(
    size=("2*pi/1.25", 0.5, 0.6),
    distribution="exp(-(vx^2 + vy^2/12) / 0.02^2) / (pi * 0.02^2 * sqrt(12))",
    magnetic_field="-1e-4 * cos(1.25*x)",
)
t_end = 350.0
picture = {
    "fields": ["magnetic_field", "distribution"],
    "plane": "vy = 0.05",
    "width": ("2*pi/1.25", 0.25),
}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture)
