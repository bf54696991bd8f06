"""Walls, buoyancy in a volume and rotation, against exact solutions and a sine series."""

import math

import numpy as np
import pytest
from benchmarks.rivals.sine_series import SineSeries
from conftest import simulate

import taichi_cmm as cmm
from benchmarks import walls
from benchmarks.common import CUBE, relative_error
from taichi_cmm.models.terms import Interval

pytestmark = pytest.mark.usefixtures("resolved")


@pytest.mark.slow
def test_convection_sets_in_at_rayleighs_number():
    assert walls.onset(arch="cpu") == pytest.approx(walls.ONSET, rel=2e-4)


@pytest.mark.slow
def test_steady_rolls_carry_the_published_heat_and_keep_to_the_box():
    simulation = simulate(walls.layer(4 * walls.ONSET, 1), (32, 16), tolerance=0.02).run(0.6)
    assert simulation.diagnostics()["nusselt"] == pytest.approx(walls.NUSSELT[4], rel=1e-3)
    on_walls = simulation.evaluate("velocity", np.arange(9)[:, None] / 3, [0, 1])
    assert np.abs(on_walls[1]).max() < 1e-12 * np.abs(on_walls[0]).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "grid", "limit"),
    [
        ("resistive MHD", (96, 48), 1e-3),
        ("vorticity on a wall", (64, 32), 2e-3),
        ("insulating floor", (64, 32), 1e-3),
    ],
)
@pytest.mark.warned("too fine", "outgrown")
def test_a_channel_agrees_with_a_sine_series(case, grid, limit):
    model, given = walls.channel_cases()[case]
    series = SineSeries(walls.CHANNEL, (32, 80), **given).run(0.6, 5e-3)
    assert walls.error_against(series, simulate(model, grid), "velocity") < limit


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Rossby", "Rossby, in a channel", "inertia-gravity"])
def test_waves_have_their_frequencies(name):
    model, field, omega = walls.wave_cases()[name]
    grid = (16, 8, 8) if model.dimension == 3 else 32
    found = walls.wave_frequency(model, field, omega, arch="cpu", map_grid=grid)
    assert found == pytest.approx(omega, rel=1e-3)


@pytest.mark.slow
@pytest.mark.warned("too fine")
def test_a_rotation_that_is_not_its_own_image_converges():
    coarse, fine = (walls.basin_mode(arch="cpu", map_grid=n) for n in (16, 32))
    assert fine < min(0.01, coarse / 2.8)
    assert walls.tilted_wave(arch="cpu", map_grid=(8, 16, 32)) < 0.015


@pytest.mark.warned("steps are too long")
def test_the_fastest_rossby_wave_does_not_grow_however_long_the_steps_may_be():
    model = cmm.Euler(vorticity="1e-3*cos(x)", beta=1)
    energy = simulate(model, 16, tolerance=0.1).run(40).history["total_energy"]
    assert abs(energy[-1] / energy[0] - 1) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("axes", ["x", "y", "z"])
def test_a_volume_between_walls_is_the_plane_turned(axes):
    """The plane's x and y become the next two axes, so that its walls are on this one."""
    u, v, w = ("xyz"[("xyz".index(axes) + n) % 3] for n in (2, 0, 1))
    psi, a = "cos({0} + 1) * sin({1}) + sin(2*{1})/3", "{1}/2 + sin(2*{0}) * sin({1})/4"
    flat = cmm.MHD(
        size=("2*pi", "pi"),
        walls="y",
        stream_function=psi.format("x", "y"),
        potential=a.format("x", "y"),
    )
    turned = cmm.MHD(
        size=["pi" if axis == v else "2*pi" for axis in "xyz"],
        walls=v,
        stream_function=[psi.format(u, v) if axis == w else 0 for axis in "xyz"],
        potential=[a.format(u, v) if axis == w else 0 for axis in "xyz"],
    )
    points = dict(zip((u, v), flat.domain.scattered(50), strict=True)) | {w: 0.3}
    volume = simulate(turned, [{u: 32, v: 16, w: 8}[axis] for axis in "xyz"]).run(0.2)
    expected = simulate(flat, 64).run(0.2).evaluate("current", points[u], points[v])
    assert relative_error(volume.evaluate(f"current_{w}", **points), expected) < 3e-3


def test_pressure_bears_the_weight_between_insulating_plates():
    model = cmm.Boussinesq(size=(2, 1), walls="y", buoyancy=1, buoyancy_walls="insulating")
    simulation, y = simulate(model).run(0.5), np.linspace(0.1, 0.9, 5)
    assert np.abs(simulation.sample("velocity", 8)).max() < 1e-12
    assert simulation.evaluate("pressure", 0.3, y) == pytest.approx(y - 0.5, abs=1e-3)


@pytest.mark.warned("too fine")
def test_walls_bear_a_gradient_and_the_coriolis_force_of_a_mean_flow():
    pushed = cmm.Euler(size=(2, 1), walls="y", acceleration=("pi*cos(pi*x)*y", "sin(pi*x)"))
    assert np.abs(simulate(pushed).run(1).sample("velocity", 32)).max() < 2e-3
    turning = cmm.Euler(size=(1, 1, 1), walls="y", rotation=(0, 0, 1), mean_flow=(1, 0, 0))
    pressure = simulate(turning, 16).evaluate("pressure", 0, [0.25, 0.75], 0)
    assert pressure == pytest.approx([0.5, -0.5], abs=2e-3)


@pytest.mark.parametrize("plates", ["fixed", "insulating"])
def test_the_gradient_of_the_buoyancy_has_the_stratification(plates):
    model = cmm.Boussinesq(size=(2, 1), walls="y", stratification=4, buoyancy_walls=plates)
    assert simulate(model).evaluate("buoyancy_gradient", 0.3, 0.4) == pytest.approx([0, 4])


@pytest.mark.parametrize(("size", "axes"), [((3, 2), "xy"), (CUBE, "z"), (CUBE, "xyz")])
@pytest.mark.warned("too fine")
def test_stirring_between_walls_has_its_power_and_does_not_cross_them(size, axes):
    stirring = {"wavenumber": 9 / size[1] + 1, "width": 4, "power": 1e-4}
    model = cmm.Euler(size=size, walls=axes, stirring=stirring)
    problem = simulate(model, 32 if len(size) == 2 else 16).evaluator.problem
    stirring, operators = model.catalogue.terms[-1], problem.operators(-1)
    steps = (Interval(n, n + 1, problem.first_variables, operators, [n], []) for n in range(60))
    fourier = operators["main"].velocity_fourier
    impulses = [stirring.velocity(stirring.forecast(step).known[-1], fourier) for step in steps]
    assert np.mean([fourier.norm(i) ** 2 / 2 for i in impulses]) == pytest.approx(1e-4, rel=0.08)
    across = fourier.inverse(impulses[0], parity=problem.first.parity)[-1]
    assert np.abs(across[..., [0, -1]]).max() < 1e-15


def test_means_and_profiles_are_over_the_box_alone():
    model = cmm.Euler(
        size=("2*pi", "2*pi", "pi"),
        walls="z",
        velocity=["cos(z)", "cos(2*z)", 0],
        tracers={"dye": "z^2"},
    )
    simulation = simulate(model, 24)
    assert simulation.diagnostics()["kinetic_helicity"] == pytest.approx(10 / (3 * math.pi), 1e-5)
    assert simulation.profile("vorticity_y", "x", 4) == pytest.approx(-2 / math.pi, 1e-5)
    assert simulation.profile("dye", "z", 6) == pytest.approx((np.arange(6) * math.pi / 6) ** 2)
    assert simulation.spectra()["kinetic"].sum() == pytest.approx(0.5)


def test_an_equation_of_ones_own_says_what_is_zero_on_the_walls(monkeypatch):
    monkeypatch.setattr(cmm.Model, "registry", dict(cmm.Model.registry))

    class Drift(cmm.Model):
        def __init__(self, zero_on="", **domain):
            super().__init__(**domain)
            self.carry("q", "cos(x)*sin(y)", zero_on=zero_on)

        def stream_function(self, fields, fourier):
            return fields.spectrum("q") / 2

        def sources(self, fields, fourier):
            return {"q": 1j * fourier.kx * fields.spectrum("q")}

    box = {"size": ("2*pi", "pi"), "walls": "y"}
    with pytest.raises(cmm.InputError, match=r"crosses the walls.*zero_on"):
        simulate(Drift(**box))
    run = cmm.record(simulate(Drift("y", **box)), 0.5, "drift")
    del cmm.Model.registry["drift"]
    end, x = cmm.open_run(run.path).at(), np.arange(6.0)
    assert end.evaluate("q", x, 1) == pytest.approx(np.cos(x + 0.5) * np.sin(1), abs=1e-3)
    assert end.evaluate("velocity", x, 0)[0] == pytest.approx(np.cos(x + 0.5) / 2, abs=1e-3)
