"""Walls, buoyancy in a volume and rotation, against exact solutions and a Legendre series."""

import itertools
import math
import shutil

import numpy as np
import pytest
import xarray
from conftest import ROOT, simulate

import taichi_cmm as cmm
from benchmarks import walls
from benchmarks.common import CUBE, relative_error
from benchmarks.rivals.legendre import Legendre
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
        ("vorticity on a wall", (64, 32), 1e-5),
        ("insulating floor", (64, 32), 1e-4),
    ],
)
def test_a_channel_agrees_with_a_legendre_series(case, grid, limit):
    model, given = walls.channel_cases()[case]
    series = Legendre(walls.CHANNEL, (28, 40), **given).run(0.6, 1e-3)
    assert walls.error_against(series, simulate(model, grid), "velocity") < limit


def test_a_shear_and_all_that_it_carries_are_exact_on_the_walls():
    flow = {"size": (2, 1), "walls": "y", "velocity": ("y - 0.5", 0)}
    y, dye = np.array([0, 1e-3, 0.02, 0.5, 0.999, 1]), {"dye": "sin(pi*x) * y"}
    for kind in (cmm.Advection, cmm.Euler):
        simulation = simulate(kind(**flow, tracers=dye), (64, 32)).run(2)
        exact = np.sin(np.pi * (1.3 - 2 * y)) * y
        assert simulation.evaluate("dye", 0.3, y) == pytest.approx(exact, abs=1e-7)
        for name in ("ftle", "forward_ftle"):
            assert simulation.evaluate(name, 0.3, y) == pytest.approx(np.arcsinh(1) / 2, 1e-6)
    assert simulation.evaluate("vorticity", 0.3, y) == pytest.approx(-1, 1e-9)
    assert simulation.evaluate("velocity_x", 0, y) == pytest.approx(y - 0.5, abs=1e-7)


@pytest.mark.warned("outgrown")
def test_fluid_on_a_wall_stays_there_and_keeps_its_buoyancy():
    cells = cmm.Advection(
        size=(2, 1), origin=(0, -1), walls="y", stream_function="sin(pi*x)*sin(pi*y)/pi"
    )
    simulation, x, ends = simulate(cells).run(13), np.array([0.3, 0.5, 1.6]), np.array([[-1], [0]])
    for name in ("forward_map", "backward_map"):
        assert (simulation.evaluate(name, x, ends)[1] == ends).all()
    layers = "-tanh((y + 0.5 - 0.05*cos(pi*x))/0.3)"
    model = cmm.Boussinesq(size=(2, 1), origin=(0, -1), walls="y", buoyancy=layers)
    found = simulate(model, (48, 32)).run(0.3).evaluate("buoyancy", 0, ends[:, 0])
    assert found == pytest.approx(np.tanh([0.55 / 0.3, -0.45 / 0.3]), 1e-6)


@pytest.mark.slow
@pytest.mark.warned("outgrown")
def test_a_current_sheet_that_is_pressed_on_a_wall_gains_no_energy():
    flow = {"vorticity": "3*cos(x + y) + 2*sin(2*x + 1)*cos(3*y) + y - 1"}
    field = {"potential": "sin(y)*cos(x + 1)*(1 + y)/2 + y*(pi - y)*sin(2*x)/4 + y/3"}
    simulation = simulate(cmm.MHD(size=("2*pi", "pi"), walls="y", **flow, **field), 96)
    first = simulation.diagnostics()["total_energy"]
    cmm.record(simulation, 1, "run")
    end = cmm.resume("run", 2).at()
    assert end.state.is_rough and 0.95 < end.diagnostics(400)["total_energy"] / first < 1.02


@pytest.mark.slow
def test_a_run_that_was_stored_with_its_images_opens_whole_and_resumes():
    shutil.copytree(ROOT / "tests" / "stored" / "format-4-walls", "run")
    run, snapshots = cmm.open_run("run"), xarray.load_dataset("run/snapshots.nc")
    assert run.times == [0, 0.05, 0.1] and run.at().submaps > 1
    for moment, field in itertools.product(run.times, ("vorticity", "current", "potential", "dye")):
        expected = snapshots[field].sel(time=moment)
        np.testing.assert_allclose(run.at(moment).sample(field), expected, atol=1e-6)
    expected = simulate(run.model, 64).run(0.15).sample("potential", 16)
    np.testing.assert_allclose(
        cmm.resume("run", 0.15).at().sample("potential", 16), expected, atol=5e-3
    )
    assert cmm.open_run("run").at(0.05).sample("dye") == pytest.approx(snapshots.dye[1].values)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Rossby", "Rossby, in a channel", "inertia-gravity"])
def test_waves_have_their_frequencies(name):
    model, field, omega = walls.wave_cases()[name]
    grid = (16, 8, 8) if model.dimension == 3 else 32
    found = walls.wave_frequency(model, field, omega, arch="cpu", map_grid=grid)
    assert found == pytest.approx(omega, rel=1e-3)


@pytest.mark.slow
@pytest.mark.warned("outgrown")
def test_a_rotation_that_is_not_its_own_image_converges_fast():
    tight = {"arch": "cpu", "tolerance": 1e-5}
    coarse, fine = (walls.basin_mode(map_grid=n, **tight) for n in (16, 32))
    assert fine < min(1e-4, coarse / 8)
    assert walls.tilted_wave(map_grid=(8, 16, 16), **tight) < 1e-4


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


def test_walls_bear_a_gradient_and_the_coriolis_force_of_a_mean_flow():
    pushed = cmm.Euler(size=(2, 1), walls="y", acceleration=("pi*cos(pi*x)*y", "sin(pi*x)"))
    assert np.abs(simulate(pushed).run(1).sample("velocity", 32)).max() < 1e-12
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


def test_an_equation_of_ones_own_is_exact_on_the_walls_too(monkeypatch):
    """With any radius, a uniform q is a steady shear. Its source is that of a drag on q alone."""
    monkeypatch.setattr(cmm.Model, "registry", dict(cmm.Model.registry))

    class Shallow(cmm.Model):
        def __init__(self, **domain):
            super().__init__(**domain)
            self.carry("q", 1, zero_on="y")
            self.solve("square", lambda fields, fourier: fields["q"] ** 2)

        def stream_function(self, fields, fourier):
            return fields.spectrum("q") / (fourier.k**2 + 4)

        def sources(self, fields, fourier):
            return {"q": fourier.forward(-fields["q"])}

        def diagnostics(self, fields, fourier):
            return {"mean": fourier.mean(fields["q"])}

    simulation, y = (
        simulate(Shallow(size=(2, 1), walls="y"), (16, 32)).run(0.5),
        np.linspace(0, 1, 9),
    )
    left, shear = math.exp(-0.5), -np.sinh(2 * y - 1) / (2 * np.cosh(1))
    assert simulation.evaluate("q", 0, y) == pytest.approx(left, 1e-4)
    assert simulation.evaluate("square", 0, y) == pytest.approx(left**2, 2e-4)
    assert simulation.evaluate("velocity_x", 0, y) == pytest.approx(left * shear, abs=1e-4)
    assert simulation.diagnostics()["mean"] == pytest.approx(left, 1e-4)
