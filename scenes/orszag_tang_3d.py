"""The Orszag-Tang vortex in three dimensions, as Politano, Pouquet and Sulem (1995) set it up."""

import taichi_cmm as cmm

model = cmm.MHD(
    size=("2*pi", "2*pi", "2*pi"),
    velocity=("-2*sin(y)", "2*sin(x)", 0),
    magnetic_field=(
        "0.8*(-2*sin(2*y) + sin(z))",
        "0.8*(2*sin(x) + sin(z))",
        "0.8*(sin(x) + sin(y))",
    ),
)
t_end = 0.5
picture = {"volume": True}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture)
