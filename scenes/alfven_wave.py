"""With u = -b, a packet of any amplitude travels along the mean field at its speed, unchanged."""

import taichi_cmm as cmm

packet = "0.5*exp(2*(cos(x - pi) + cos(y - pi) - 2))"
model = cmm.MHD(stream_function=f"-{packet}", potential=packet, mean_field=(2.0, 0.0))
t_end = 3.0

if __name__ == "__main__":
    cmm.launch(model, t_end)
