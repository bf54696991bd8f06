"""The paper's manufactured solution: a tracer in a swirl, with the source that undoes the swirl.

The exact solution is theta = exp(-gap² / width), and the source is its material derivative.
"""

import taichi_cmm as cmm

u = "cos(t/4) * sin(x/2)^2 * sin(y)"
v = "-cos(t/4) * sin(x) * sin(y/2)^2"

gap = "(cos(y) - cos(x))"
width = "((t - 0.5)^2 + 0.1)"
growth_rate = f"2*{gap}/{width} * ({gap}*(t - 0.5)/{width} - {u}*sin(x) + ({v})*sin(y))"

theta = {
    "initial": f"exp(-{gap}^2 / 0.35)",
    "source": f"exp(-{gap}^2 / {width}) * {growth_rate}",
}
model = cmm.Advection(velocity=(u, v), tracers={"theta": theta})
t_end = 2.0
picture = {"fields": ["backward_map", "theta"]}

if __name__ == "__main__":
    cmm.launch(model, t_end, picture=picture)
