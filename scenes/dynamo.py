"""A small-scale dynamo: turbulence stretches a faint magnetic field until it pushes back."""

import taichi_cmm as cmm

model = cmm.MHD(
    size=("2*pi", "2*pi", "2*pi"),
    magnetic_field=("0.02*sin(3*y + z)", "0.02*cos(3*z)", "0.02*sin(3*x)"),
    stirring={"wavenumber": 1.5, "width": 1, "power": 0.1, "seed": 1},
    viscosity=0.02,
    closure=True,
)
t_end = 30.0
options = {"map_grid": 40, "frames": 40, "snapshot_every": 5, "keep_maps": False}
picture = {"fields": ["vorticity", "magnetic_field"], "volume": True}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture, **options)
