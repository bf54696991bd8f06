"""In a plane, energy that is put in at small scales climbs to large ones, and stirs a dye.

With `--t-end 40`, `taichi-cmm average RUN --from 24 -o means.png` draws the spectrum and the flux.
"""

import taichi_cmm as cmm

model = cmm.Euler(
    stirring={"wavenumber": 36, "width": 4, "power": 0.01, "seed": 1},
    drag=0.03,
    closure=True,
    tracers={"dye": "sin(x)"},
)
t_end = 16.0
options = {"frames": 40, "snapshot_every": 2, "remap_threshold": 0.1}

if __name__ == "__main__":
    cmm.launch(model, t_end, **options)
