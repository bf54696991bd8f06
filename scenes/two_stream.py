"""Two streams of electrons are unstable, and roll into a vortex of ever finer filaments."""

import taichi_cmm as cmm

streams = "(exp(-(v - 3)^2/2) + exp(-(v + 3)^2/2)) / (2*sqrt(2*pi))"
model = cmm.Vlasov(size=("10*pi", 24), distribution=f"(1 + 0.05*cos(0.2*x)) * {streams}")
t_end = 40.0
picture = {"width": ("10*pi", 14)}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture)
