"""A Harris sheet between two conducting walls tears into a chain of plasmoids, which merge."""

import taichi_cmm as cmm

eta, thickness = 0.004, 0.25
ripples = "(cos(pi*x/2) + 0.7*cos(3*pi*x/8 + 1) + 0.5*cos(5*pi*x/8 + 2))"
model = cmm.MHD(
    size=(16, 4),
    origin=(0, -2),
    walls="y",
    potential=f"{thickness} * log(cosh(y/{thickness})) + 0.004 * cos(pi*y/4) * {ripples}",
    # This electric field holds the sheet against its own diffusion.
    potential_forcing=f"-{eta / thickness} / cosh(y/{thickness})^2",
    viscosity=eta,
    resistivity=eta,
)
t_end = 36.0

if __name__ == "__main__":
    cmm.launch(model, t_end)
