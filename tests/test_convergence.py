"""Orders of convergence: small versions of the validation studies."""

import numpy as np
import pytest
from conftest import orszag_tang, simulate

import taichi_cmm as cmm
from benchmarks.common import orders
from benchmarks.convergence import orszag_tang_fields, swirl_error
from benchmarks.convergence import self_errors as errors_against


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"interpolation": "hermite"},
        {"interpolation": "cubic"},
        {},
        {"submaps": 4},
    ],
    ids=str,
)
def test_swirl_converges_in_space(options):
    errors = [swirl_error(n, 1 / 256, t_end=0.125, arch="cpu", **options) for n in (32, 64)]
    assert orders(errors)[0] > 2.8
    assert errors[-1] < 1e-3


@pytest.mark.slow
def test_swirl_converges_in_time():
    errors = [swirl_error(128, dt, t_end=0.5, arch="cpu") for dt in (1 / 8, 1 / 16, 1 / 32)]
    assert orders(errors).min() > 3.7  # a given flow is not extrapolated
    assert errors[-1] < 3e-6


@pytest.mark.slow
def test_a_finer_source_grid_pays_where_the_source_is_the_finer_field():
    same, finer = (swirl_error(32, 1 / 128, 0.25, source_grid=n, arch="cpu") for n in (32, 96))
    assert finer < same / 30


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["paper", "standard"])
def test_orszag_tang_is_third_order_in_time_from_its_first_step(scheme):
    def fields(dt):
        return orszag_tang_fields(scheme, 64, dt, cutoff=8, sample_grid=64, arch="cpu")

    errors = errors_against(fields(1 / 1600), [fields(1 / n) for n in (160, 320)])
    assert orders(errors).min() > (2.8 if scheme == "standard" else 2.5)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["paper", "standard"])
def test_orszag_tang_converges_in_space(scheme):
    def fields(n):
        return orszag_tang_fields(scheme, n, 1 / 320, cutoff=8, sample_grid=96, arch="cpu")

    errors = errors_against(fields(96), [fields(n) for n in (16, 32)])
    assert orders(errors).min() > 2.7


@pytest.mark.slow
def test_unequal_steps_keep_third_order():
    def vorticity(steps):
        simulation = simulate(orszag_tang(), 64, cfl=99, wave_cfl=99)
        for index in range(1, steps + 1):
            simulation.step(0.2 * (index - 0.2 * (index % 2)) / steps)
        assert simulation.steps == steps
        return simulation.sample("vorticity", 32)

    reference = vorticity(160)
    assert orders([np.abs(vorticity(n) - reference).max() for n in (20, 40)])[0] > 2.8


@pytest.mark.slow
def test_forced_mhd_converges_at_third_order_to_a_manufactured_solution():
    # The shear u = (cos t sin y, 0) carries a = cos(x - sin t sin y). With s = sin t and that
    # phase p, j = (1 + s² cos² y) cos p + s sin y sin p, and B·∇j = -s sin p (2 s sin y cos y cos p
    # - cos y sin p). The forcing cancels it, and drives ω = -cos t cos y.
    def forcing(x, y, t):
        s, p = np.sin(t), x - np.sin(t) * np.sin(y)
        lorentz = -s * np.cos(y) * np.sin(p) * (2 * s * np.sin(y) * np.cos(p) - np.sin(p))
        return s * np.cos(y) - lorentz

    def errors(dt, **options):
        model = cmm.MHD(vorticity="-cos(y)", potential="cos(x)", forcing=forcing)
        simulation = simulate(model, 96, dt=dt, velocity_cutoff=0.45, **options).run(0.5)
        x, y = simulation.grid(32).mesh()
        exact = {
            "vorticity": -np.cos(0.5) * np.cos(y),
            "potential": np.cos(x - np.sin(0.5) * np.sin(y)),
        }
        return [np.abs(simulation.sample(k, 32) - exact[k]).max() for k in exact]

    plain = [errors(dt, corrector=False) for dt in (1 / 40, 1 / 80)]
    assert orders(plain).min() > 2.8
    # The corrector takes the error so near to that of the grids that no order shows.
    corrected = [errors(dt) for dt in (1 / 40, 1 / 80)]
    assert np.less(corrected, plain).all()
    assert np.max(corrected[-1]) < 1e-7
