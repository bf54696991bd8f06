"""Default grids, cut-offs and growth, against exact solutions and runs that do not grow."""

import math

import numpy as np
import pytest
from conftest import orszag_tang, simulate

import taichi_cmm as cmm
from benchmarks.common import ASYMMETRIC, CUBE, relative_error, taylor_green
from benchmarks.dissipation import measured_tearing_rate, tearing_rate

pytestmark = pytest.mark.filterwarnings("error::taichi_cmm.ResolutionWarning")


def default(model, preset="standard", **options):
    return cmm.Simulation(model, preset, arch="cpu", **options)


def is_coarse(simulation):
    return simulation.evaluator.problem.is_coarse(simulation.state.level)


def test_a_source_that_a_shear_winds_up_keeps_its_detail():
    model = cmm.Euler(stream_function="-cos(y)", drag=0.01, tracers={"c": {"source": "cos(4*x)"}})
    simulation = default(model).run(10)
    x, y = simulation.model.domain.scattered(500)
    times, weights = np.polynomial.legendre.leggauss(80)
    shifts = np.outer(100 * (np.exp(-0.05 * (times + 1)) - math.exp(-0.1)), np.sin(y))
    exact = 5 * weights @ np.cos(4 * (x - shifts))
    assert relative_error(simulation.evaluate("c", x, y), exact) < 1e-3


def test_a_faint_fine_seed_grows():
    model = cmm.Boussinesq(vorticity="0.01*cos(x) + 5e-6*cos(30*x)", stratification=-1)
    row = default(model).run(3).sample("vorticity", (128, 1))[:, 0]
    assert np.fft.rfft(row)[30].real / 64 == pytest.approx(5e-6 * math.cosh(3), rel=3e-3)


@pytest.mark.slow
def test_a_wave_across_a_long_volume_is_not_cut_off():
    model = cmm.MHD(size=(1, 1, 24), velocity=(0, "0.1*cos(2*pi*x)", 0), mean_field=(1, 0, 0))
    velocity = default(model, "quick").run(0.5).evaluate("velocity", 0, 0, 0)
    assert velocity[1] == pytest.approx(-0.1, rel=3e-3)


def test_a_wave_across_a_long_plane_is_not_cut_off():
    buoyancy = "1e-6*cos(2*pi*x/6)*cos(2*pi*y)"
    simulation = default(cmm.Boussinesq(size=(60, 1), buoyancy=buoyancy, stratification=1))
    value = simulation.run(math.pi * math.sqrt(37)).evaluate("buoyancy", 0, 0)
    assert value == pytest.approx(-1e-6, rel=1e-3)


@pytest.mark.slow
def test_a_coarse_axis_does_not_cut_off_a_fine_one():
    measured = measured_tearing_rate(0.005, (50, 60), arch="cpu", map_grid="128x16")
    assert measured == pytest.approx(tearing_rate(0.005), rel=2e-3)


@pytest.mark.slow
def test_fine_data_is_held_by_the_default_grids_or_named_at_the_start():
    model = cmm.MHD(vorticity="0.01*cos(30*x)", mean_field=(1, 0))
    value = default(model, "quick").run(math.pi / 30).evaluate("vorticity", 0, 0)
    assert value == pytest.approx(-0.01, rel=3e-3)
    with pytest.warns(cmm.ResolutionWarning, match="t = 0 the initial vorticity is too fine"):
        assert simulate(model, 128).resolved_until == 0
    with pytest.warns(cmm.ResolutionWarning, match="forcing is too fine"):
        simulate(cmm.Euler(forcing="cos(14*x)*(0.5 < t < 0.6)")).run(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "t_end"),
    [
        (lambda: cmm.MHD(**ASYMMETRIC), 0.3),
        (lambda: cmm.MHD(**ASYMMETRIC, viscosity=0.05, resistivity=0.02), 0.4),
        (lambda: cmm.MHD(vorticity="0.01*cos(9*x + 3*y)", mean_field=(1, 0)), 0.44),
        (lambda: cmm.Euler(size=(9, 3), stream_function=cmm.random_field(2, 2)), 1),
        (lambda: cmm.Boussinesq(buoyancy="1e-4*sin(x)*cos(y + 1)", stratification=-1), 10),
    ],
)
def test_growth_changes_the_answer_by_less_than_the_tolerance(model, t_end):
    grown, fixed = (default(model(), "quick", grow=grow) for grow in (None, False))
    assert is_coarse(grown)
    grown.run(t_end), fixed.run(t_end)
    for field in (*grown.model.carried, *grown.model.catalogue.derived):
        assert relative_error(grown.sample(field, 90), fixed.sample(field, 90)) < 1e-3


def test_a_source_grid_of_its_own_can_grow():
    grown, fixed = (simulate(orszag_tang(), 64, source_grid=96, grow=g) for g in (True, False))
    first = grown.state.stacks[0].head.layout
    grown.run(0.3), fixed.run(0.3)
    assert relative_error(grown.sample("vorticity"), fixed.sample("vorticity")) < 1e-3
    with pytest.warns(cmm.ResolutionWarning, match="outgrown"):
        last = grown.run(0.7).state.stacks[0].head.layout
    assert first.map_grid == first.source_grid and first.map_grid.shape < (64, 64)
    assert (last.map_grid.shape, last.source_grid.shape) == ((64, 64), (96, 96))


def test_a_models_own_defaults_hold_in_a_volume():
    class Careful(cmm.Euler):
        valid_dimensions = (3,)
        defaults = {"cfl": 0.4, "velocity_cutoff": 0.6}  # noqa: RUF012

    numerics = simulate(Careful(size=CUBE, velocity=taylor_green), 16).numerics
    assert (numerics.cfl, numerics.velocity_cutoff) == (0.4, 0.6)


def test_a_far_origin_costs_nothing_in_single_precision():
    def dye(origin):
        x, y = f"(x - {origin})", f"(y - {origin})"
        tracers = {"dye": f"sin({x} + 2*{y})"}
        model = cmm.Euler(
            origin=(origin, origin), vorticity=f"cos({x}) + sin(2*{y})", tracers=tracers
        )
        return simulate(model, 64, precision="f32").run(1).sample("dye", 50)

    assert relative_error(dye(1e6), dye(0)) < 1e-4


@pytest.mark.parametrize(("length", "precision"), [(1e22, "f64"), (1e-9, "f32")])
def test_the_forward_map_is_right_in_any_unit_of_length(length, precision):
    side = 2 * math.pi * length
    shear = (f"{length}*sin(y/{length})", 0)
    model = cmm.Advection(size=(side, side), velocity=shear, tracers={"dye": 0})
    simulation = simulate(model, precision=precision).run(1)
    x, y = simulation.grid(10).mesh()
    exact = np.array(np.broadcast_arrays(x + length * np.sin(y / length), y))
    assert relative_error(simulation.evaluate("forward_map", x, y), exact) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: cmm.MHD(current="cos(x) + 0.3*cos(1024*x)"),
        lambda: cmm.Euler(forcing="cos(x) + 0.1*sin(2040*y)"),
        lambda: cmm.Advection(velocity=(0, "sin(x) + cos(2048*x)"), tracers={"dye": "sin(y)"}),
        lambda: cmm.Euler(tracers={"dye": {"initial": "sin(2040*x)", "diffusivity": 1e-8}}),
    ],
)
def test_a_wave_that_would_pass_for_a_longer_one_is_refused(make):
    with pytest.raises(cmm.InputError, match="too fine for the 2048x2048 nodes"):
        make()


@pytest.mark.slow
def test_a_stored_run_opens_with_such_a_wave(monkeypatch):
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr("taichi_cmm.inputs.data.UNSEEN", 1e9)
        cmm.record(simulate(cmm.Euler(forcing="sin(2056*y)"), 64), 0.1, "run")
    assert cmm.open_run("run").model.arguments["forcing"] == "sin(2056*y)"


@pytest.mark.slow
def test_a_diffusing_tracer_keeps_a_very_fine_wave():
    dye = {"initial": "cos(x) + 0.3*cos(600*x)", "diffusivity": 1e-8}
    simulation = simulate(cmm.Advection(velocity=(0, 1), tracers={"dye": dye}))
    assert simulation.evaluate("dye", 0, 0) == pytest.approx(1.3, rel=1e-3)
