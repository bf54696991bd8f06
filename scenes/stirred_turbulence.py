"""A random force stirs a volume, whose energy cascades to small scales.

Then `taichi-cmm average RUN --from 8 -o means.png` draws the mean spectrum and flux.
"""

import taichi_cmm as cmm

model = cmm.Euler(
    size=("2*pi", "2*pi", "2*pi"),
    stirring={"wavenumber": 2, "width": 1.5, "power": 0.1, "seed": 1},
    closure=True,
)
t_end = 20.0
options = {"frames": 40, "snapshot_every": 1, "keep_maps": False}
picture = {"volume": True}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture, **options)
