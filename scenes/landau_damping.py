"""A plasma wave is damped without collisions, as phase space winds into filaments.

The electric energy falls at twice the rate 0.1534, and oscillates at twice the frequency 1.4157.
"""

import taichi_cmm as cmm

model = cmm.Vlasov(
    size=("4*pi", 24),
    distribution="(1 + 0.01*cos(x/2)) * exp(-v^2/2) / sqrt(2*pi)",
)
t_end = 40.0
picture = {"fields": ["perturbation"], "width": ("4*pi", 9)}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture)
