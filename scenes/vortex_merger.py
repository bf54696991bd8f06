"""Two like vortices orbit, merge and shed filaments that thin without end (Euler flow)."""

import taichi_cmm as cmm

left = "exp(-((x - pi + 0.65)^2 + (y - pi)^2) / 0.25)"
right = "exp(-((x - pi - 0.65)^2 + (y - pi)^2) / 0.25)"

# The constant cancels the mean, which a periodic vorticity cannot have.
model = cmm.Euler(vorticity=f"4*({left} + {right}) - 1/(2*pi)")
t_end = 16.0
picture = {"width": 4}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture)
