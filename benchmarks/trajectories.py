"""An ODE solver's paths and exponents, by which those of given flows are judged."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import NdBSpline, make_interp_spline

DEGREE = 6371e3 * np.pi / 180  # metres


def carried(velocity, points, start, end, box=None, tolerance=1e-9):
    """Where `velocity(x, y, t)` takes `points[axis, n]`; NaN for those that leave a box."""

    def rates(t, flat):
        return np.ravel(np.broadcast_arrays(*velocity(*flat.reshape(len(points), -1), t)))

    times = np.linspace(start, end, 200 if box else 2)
    found = solve_ivp(
        rates, (start, end), np.ravel(points), "DOP853", times, rtol=tolerance, atol=tolerance
    )
    paths = found.y.reshape(len(points), -1, len(times))
    if box is None:
        return paths[..., -1]
    low, high = np.array(box)[..., None, None]
    return np.where(((paths < low) | (paths > high)).any((0, 2)), np.nan, paths[..., -1])


def exponent(velocity, points, start, end, box=None, is_spherical=False, tolerance=1e-9):
    """By differences of neighbours, which take the same steps."""
    nudges = 1e-6 * np.array([[0, 1, 0], [0, 0, 1]])[..., None]
    starts = (points[:, None] + nudges).reshape(2, -1)
    ends = carried(velocity, starts, start, end, box, tolerance).reshape(2, 3, -1)
    slopes = (ends[:, 1:] - ends[:, :1]) / 1e-6
    if is_spherical:
        slopes[0] *= np.cos(np.radians(ends[1, 0]))
        slopes[:, 0] /= np.cos(np.radians(points[1]))
    largest = np.linalg.svd(np.nan_to_num(slopes).transpose(2, 0, 1), compute_uv=False)[:, 0]
    is_known = np.isfinite(slopes).all((0, 1))
    return np.log(np.where(is_known, largest, np.nan)) / abs(end - start)


def on_sphere(velocity):
    """From metres in a second to degrees in a second."""

    def in_degrees(x, y, t):
        u, v = velocity(x, y, t)
        return u / DEGREE / np.cos(np.radians(y)), v / DEGREE

    return in_degrees


def through(times, x, y, values, degree=3):
    """The velocity of SciPy's splines through `values[time, x, y, component]`, with 0 for NaN."""
    coefficients, knots = np.nan_to_num(values), []
    for axis, nodes in enumerate((times, x, y)):
        spline = make_interp_spline(nodes, coefficients, degree, axis=axis)
        coefficients = np.moveaxis(spline.c, 0, axis)
        knots.append(spline.t)
    whole = NdBSpline(tuple(knots), coefficients, degree)

    def velocity(at_x, at_y, t):
        inside = np.clip(at_x, x[0], x[-1]), np.clip(at_y, y[0], y[-1])
        return whole(np.stack(np.broadcast_arrays(t, *inside), -1)).T

    return velocity


def kilometres(one, other):
    east = (one[0] - other[0]) * np.cos(np.radians(other[1]))
    return np.hypot(east, one[1] - other[1]) * DEGREE / 1e3


def double_gyre(x, y, t):
    """Of Shadden, Lekien and Marsden (2005), in [0, 2] x [0, 1]."""
    sway = 0.25 * np.sin(2 * np.pi * t / 10)
    f, slope = sway * x**2 + (1 - 2 * sway) * x, 2 * sway * x + 1 - 2 * sway
    u = -0.1 * np.pi * np.sin(np.pi * f) * np.cos(np.pi * y)
    return u, 0.1 * np.pi * np.cos(np.pi * f) * np.sin(np.pi * y) * slope
